/* What the library itself needs of values: handles as ids, type names, and the UTF-8 check. */
#ifndef DB_CORE_VALUE_H
#define DB_CORE_VALUE_H

#include <gempool/value.h>
#include <string.h>

/* These public functions are inlined within gempool. value.c defines the macro, and has the exported copies.
 */
#ifndef VALUE_FUNCTION
#define VALUE_FUNCTION extern inline __attribute__((gnu_inline))
#endif

VALUE_FUNCTION gem_value gem_nil(void)
{
    return (gem_value){.type = GEM_NIL, .integer = 0};
}

VALUE_FUNCTION gem_value gem_bool(bool boolean)
{
    return (gem_value){.type = GEM_BOOL, .boolean = boolean};
}

VALUE_FUNCTION gem_value gem_int(int64_t integer)
{
    return (gem_value){.type = GEM_INT, .integer = integer};
}

VALUE_FUNCTION gem_value gem_double(double real)
{
    return (gem_value){.type = GEM_DOUBLE, .real = real};
}

VALUE_FUNCTION gem_value gem_string_sized(const char *string, size_t size)
{
    return string == NULL ? gem_nil() : (gem_value){.type = GEM_STRING, .size = size, .string = string};
}

VALUE_FUNCTION gem_value gem_string(const char *string)
{
    return string == NULL ? gem_nil() : gem_string_sized(string, strlen(string));
}

VALUE_FUNCTION gem_value gem_reference(gem_object *object)
{
    return object == NULL ? gem_nil() : (gem_value){.type = GEM_REFERENCE, .object = object};
}

VALUE_FUNCTION gem_value gem_value_itself(gem_value value)
{
    return value;
}

static inline uint64_t id_of(const gem_object *object)
{
    return (uintptr_t)object;
}

static inline gem_object *handle_of(uint64_t id)
{
    return (gem_object *)(uintptr_t)id; /* NOLINT(performance-no-int-to-ptr): never dereferenced */
}

/*
 * JSON's null. To C it is nil, but it is stored apart, so that Lua can tell a null that it must keep from a
 * key that is not there.
 */
#define JSON_NULL_VALUE ((gem_value){.type = GEM_NIL, .integer = 1})

static inline bool value_is_json_null(gem_value value)
{
    return value.type == GEM_NIL && value.integer == 1;
}

/* "an integer", "nil" and so on, for messages. */
const char *type_phrase(gem_type type);

/* Whether the bytes are well-formed UTF-8: no overlong forms, surrogates, or code points past U+10FFFF. */
bool utf8_valid(const void *text, size_t size);

/*
 * The number, from 1, of the first line of a file that is not UTF-8 or that has a NUL; 0 if there is none.
 * A line ends at LF, CR LF or CR.
 */
int utf8_bad_line(const char *text, size_t size);

/* The size of the byte order mark that some editors put at the start of a UTF-8 file: 3, or 0 without one. */
static inline size_t utf8_mark_size(const void *text, size_t size)
{
    return size >= 3 && memcmp(text, "\xef\xbb\xbf", 3) == 0 ? 3 : 0;
}

/* The size of the well-formed character that these bytes begin with, or 0. There must be at least one. */
size_t utf8_character_size(const void *bytes, size_t size);

/*
 * Whether bytes are text in which a few characters have been cut apart, as counting bytes for an excerpt
 * does, and not binary data.
 */
bool utf8_is_cut_text(const void *bytes, size_t size);

/* The size of the well-formed text that such bytes begin with, and of the piece of a character after it. */
size_t utf8_valid_size(const void *bytes, size_t size);
size_t utf8_fragment_size(const void *bytes, size_t size);

#define REPLACEMENT_CHARACTER "\xef\xbf\xbd"

/* Replaces with '?' each byte of a C string that is not part of a well-formed character. */
void utf8_repair(char *text);

#endif
