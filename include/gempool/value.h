/* Values: what a slot, an element or a key holds. */
#ifndef GEMPOOL_VALUE_H
#define GEMPOOL_VALUE_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

/*
 * Before C23, true and false are ints, so gem_set(seat, "sold", true) would store 1, and the type in the
 * repository would depend on the compiler. C11 lets a program redefine them. These still work in #if.
 */
#if defined __STDC_VERSION__ && __STDC_VERSION__ < 202311L
#undef true
#undef false
#define true ((_Bool) + 1)
#define false ((_Bool) + 0)
#endif

/*
 * A handle on an object. It is the object's id, not an address: compare handles with ==, keep them as long as
 * you like, never free them. Each use looks the object up in the current session's view, and raises
 * DeadObject if it is not there. NULL stands for nil.
 */
typedef struct gem_object gem_object;

typedef enum gem_type {
    GEM_NIL,
    GEM_BOOL,
    GEM_INT,
    GEM_DOUBLE,
    GEM_STRING,
    GEM_BYTES,
    GEM_REFERENCE
} gem_type;

/*
 * A value, passed by copy. It borrows its text or bytes; storing it copies them. Those that the library hands
 * out are followed by a NUL and last until the transaction ends, or, inside a scan, until its next step.
 */
typedef struct gem_value {
    gem_type type;
    size_t size; /* of a string or bytes, in bytes */
    union {
        bool boolean;
        int64_t integer;
        double real;
        const char *string;
        const void *bytes;
        gem_object *object;
    };
} gem_value;

/* Constructors. A NULL string or object gives nil. Strings must be UTF-8 by the time they are stored. */
gem_value gem_nil(void);
gem_value gem_bool(bool boolean);
gem_value gem_int(int64_t integer);
gem_value gem_unsigned(uint64_t integer); /* raises RangeError above INT64_MAX */
gem_value gem_double(double real);
gem_value gem_string(const char *string);
gem_value gem_string_sized(const char *string, size_t size);
gem_value gem_bytes(const void *bytes, size_t size);
gem_value gem_reference(gem_object *object);

/* The value as a C type. Each raises TypeError for another type, nil included, except as noted. */
bool gem_as_bool(gem_value value);
int64_t gem_as_int(gem_value value);
double gem_as_double(gem_value value); /* takes an integer too */
const char *gem_as_string(gem_value value);
gem_object *gem_as_object(gem_value value); /* nil gives NULL */

/* Whether two values have the same type and content. References are equal when they are the same object. */
bool gem_equal(gem_value a, gem_value b);

/* A list of strings that ends with NULL, for an option that takes one. */
#define GEM_LIST(...) ((const char *const[]){__VA_ARGS__, NULL})

/* For the macros that take options: the first field and any named ones after it, and the size of the struct.
 */
#define GEM_OPTIONS(type, ...) &(type){__VA_ARGS__}, sizeof(type)

/* For GEM_VALUE. The second takes NULL as nil, and raises TypeError for any other untyped pointer. */
gem_value gem_value_itself(gem_value value);
gem_value gem_value_of_null(const void *null);

/*
 * Makes a value of a C expression, by its type. The macros that take keys and values all apply it. true and
 * false are booleans, but a < b and !a are ints: write gem_bool(a < b), or use gem_set_bool.
 */
/* clang-format off */
#define GEM_VALUE(x)                                                                                         \
    _Generic((x),                                                                                            \
        gem_value: gem_value_itself, gem_object *: gem_reference, void *: gem_value_of_null,                 \
        char *: gem_string, const char *: gem_string, bool: gem_bool, float: gem_double, double: gem_double, \
        char: gem_int, signed char: gem_int, short: gem_int, int: gem_int, long: gem_int, long long: gem_int,\
        unsigned char: gem_int, unsigned short: gem_int, unsigned: gem_int,                                  \
        unsigned long: gem_unsigned, unsigned long long: gem_unsigned)(x)
/* clang-format on */

#endif
