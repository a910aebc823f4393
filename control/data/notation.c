/* Prints values straight to a stream, since one may have 192 MB, and reads them from what jansson parsed. */
#include "control/data/notation.h"

#include <inttypes.h>
#include <math.h>
#include <sodium.h>
#include <stdlib.h>

#include "control/data/record_formats.h"
#include "db/core/json_write.h"
#include "db/core/log.h"
#include "db/core/value.h"

#define BASE64 sodium_base64_VARIANT_ORIGINAL
#define NAME_CHARACTERS "ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789_"

static void put(void *output, const void *bytes, size_t size)
{
    fwrite_unlocked(bytes, 1, size, output);
}

static void print_string(FILE *output, const void *text, size_t size)
{
    json_write_string(&(struct json_writer){put, output, .for_terminal = true}, text, size);
}

static void print_bytes(FILE *output, const uint8_t *bytes, size_t size)
{
    fputs("{\"bytes\":", output);
    json_write_base64(&(struct json_writer){put, output, .for_terminal = true}, bytes, size);
    fputs("}", output);
}

static void print_double(FILE *output, double real)
{
    char space[NUMBER_TEXT_SIZE];

    if (isfinite(real))
        fputs(double_text(real, space), output);
    else
        fprintf(output, "{\"double\":\"%s\"}", isnan(real) ? "nan" : real < 0 ? "-inf" : "inf");
}

void notation_print(FILE *output, gem_value value)
{
    switch (value.type) {
    case GEM_BOOL:
        fputs(value.boolean ? "true" : "false", output);
        break;
    case GEM_INT:
        fprintf(output, "%" PRId64, value.integer);
        break;
    case GEM_DOUBLE:
        print_double(output, value.real);
        break;
    case GEM_STRING:
        print_string(output, value.bytes, value.size);
        break;
    case GEM_BYTES:
        print_bytes(output, value.bytes, value.size);
        break;
    case GEM_REFERENCE:
        fprintf(output, "{\"ref\":%" PRIu64 "}", id_of(value.object));
        break;
    default:
        fputs(value_is_json_null(value) ? "{\"json\":null}" : "null", output);
    }
}

uint64_t notation_read_id(const json_t *json, const char *name)
{
    json_int_t id = json_integer_value(json);

    if (id < 1 || id > ID_LIMIT)
        gem_raise(GEM_TYPE_ERROR, "\"%s\" must be an integer from 1 to %" PRId64, name, ID_LIMIT);
    return (uint64_t)id;
}

static gem_value read_base64(const json_t *json, struct buffer *room)
{
    size_t length = json_string_length(json);
    size_t most = length / 4 * 3;
    size_t size;

    if (most > RECORD_LIMIT)
        gem_raise(GEM_LIMIT_ERROR, "a value may take %zu bytes", RECORD_LIMIT);
    room->size = 0;
    if (!json_is_string(json) ||
        sodium_base642bin(buffer_reserve(room, most + 1), most, json_string_value(json), length, NULL, &size,
                          NULL, BASE64) != 0)
        gem_raise(GEM_TYPE_ERROR, "\"bytes\" must be a string in base64, with its padding");
    return gem_bytes(room->data, size);
}

static gem_value read_double(const json_t *json)
{
    const char *name = json_is_string(json) ? json_string_value(json) : "";

    if (json_is_number(json))
        return gem_double(json_number_value(json));
    if (strcmp(name, "nan") != 0 && strcmp(name, "inf") != 0 && strcmp(name, "-inf") != 0)
        gem_raise(GEM_TYPE_ERROR, "\"double\" must be a number, \"nan\", \"inf\" or \"-inf\"");
    return gem_double(strtod(name, NULL));
}

gem_value notation_read(const json_t *json, struct buffer *room)
{
    const json_t *inner;

    if (json_is_null(json))
        return gem_nil();
    if (json_is_boolean(json))
        return gem_bool(json_is_true(json));
    if (json_is_integer(json))
        return gem_int(json_integer_value(json));
    if (json_is_real(json))
        return gem_double(json_real_value(json));
    if (json_is_string(json))
        return gem_string_sized(json_string_value(json), json_string_length(json));
    if (json_object_size(json) == 1) {
        if ((inner = json_object_get(json, "ref")) != NULL)
            return gem_reference(handle_of(notation_read_id(inner, "ref")));
        if ((inner = json_object_get(json, "bytes")) != NULL)
            return read_base64(inner, room);
        if ((inner = json_object_get(json, "double")) != NULL)
            return read_double(inner);
        if (json_is_null(json_object_get(json, "json")))
            return JSON_NULL_VALUE;
    }
    gem_raise(GEM_TYPE_ERROR,
              "a value must be null, a boolean, a number, a string, or an object with just one "
              "of \"ref\", \"bytes\", \"double\" and \"json\"");
}

static void spell_place(struct place *place, const char *before, gem_value value, const char *after)
{
    FILE *output = must(fmemopen(place->text, sizeof place->text, "w"));

    fputs(before, output);
    notation_print(output, value);
    fputs(after, output);
    fclose(output);
    place->text[sizeof place->text - 1] = '\0';
    utf8_repair(place->text);
}

void place_of_element(struct place *place, gem_kind kind, struct key key)
{
    if (kind == GEM_QUEUE || kind == GEM_INDEX)
        snprintf(place->text, sizeof place->text, "(an element)");
    else
        spell_place(place, kind == GEM_BAG ? "(the element " : "[", key_of_element(key),
                    kind == GEM_BAG ? ")" : "]");
}

static void place_of_slot(struct place *place, struct slice record, uint64_t id)
{
    struct reader reader = reader_of(record);
    gem_value name = gem_nil();

    read_header(&reader);
    for (gem_value value = read_value(&reader);
         reader.left > 0 && !gem_equal(value, gem_reference(handle_of(id)));) {
        name = read_value(&reader);
        value = read_value(&reader);
    }
    if (name.type == GEM_STRING && name.size > 0 && strspn(name.string, NAME_CHARACTERS) == name.size)
        snprintf(place->text, sizeof place->text, ".%s", name.string);
    else
        spell_place(place, ".", name, "");
}

void place_of_reference(struct place *place, gem_kind kind, struct key key, struct slice record, uint64_t id)
{
    if (key.id == ID_LOG)
        spell_place(place, "(entry ", gem_int((int64_t)load_u64(key.sub + 1)), ")");
    else if (kind == 0)
        snprintf(place->text, sizeof place->text, "(one of %s)", system_id_name(key.id));
    else if (kind == GEM_OBJECT)
        place_of_slot(place, record, id);
    else if (key.size == 0)
        snprintf(place->text, sizeof place->text, "(its collection)");
    else if (key_is_bookkeeping(key))
        spell_place(place, "(the index ", gem_string_sized((const char *)key.sub + 1, key.size - 1), ")");
    else if (kind == GEM_BAG)
        snprintf(place->text, sizeof place->text, "(an element)");
    else
        place_of_element(place, kind, key);
}
