/* The object browser: one object, and a page of its slots or elements. */
#include <errno.h>
#include <inttypes.h>
#include <math.h>
#include <stdlib.h>
#include <string.h>

#include "console/console.h"
#include "db/core/number_text.h"

enum {
    TEXT_SHOWN = 2000,
    TEXT_GLIMPSED = 40,
    BYTES_PER_CHARACTER = 8, /* so that bytes, in hexadecimal, take less room than text */
    SLOTS_GLIMPSED = 4
};

static const char *const kind_names[] = {
    [GEM_OBJECT] = "object", [GEM_ARRAY] = "array", [GEM_DICT] = "dict",  [GEM_COUNTER] = "counter",
    [GEM_QUEUE] = "queue",   [GEM_BAG] = "bag",     [GEM_INDEX] = "index"};

static void add_typed(json_t *shown, const char *type, const char *text)
{
    add_text(shown, "type", type);
    add_text(shown, "text", text);
}

static void describe_string(json_t *shown, gem_value value, size_t limit)
{
    size_t size = value.size < limit ? value.size : limit;

    while (size < value.size && (value.string[size] & 0xc0) == 0x80)
        size--;
    add_text(shown, "type", "string");
    json_object_set_new(shown, "text", json_stringn(value.string, size));
    if (size < value.size)
        add_number(shown, "whole", (int64_t)value.size);
}

static void describe_bytes(json_t *shown, gem_value value, size_t limit)
{
    size_t size = value.size < limit ? value.size : limit;

    add_typed(shown, "bytes", gem_hex(gem_bytes(value.bytes, size)));
    if (size < value.size)
        add_number(shown, "whole", (int64_t)value.size);
}

/* An index's size is not shown, since asking for that of a dropped index would raise. */
static void describe_object(json_t *shown, gem_object *object)
{
    gem_kind kind = gem_kind_of(object);

    add_text(shown, "type", kind_names[kind]);
    add_id(shown, "id", object);
    add_text(shown, "class", gem_class_of(object));
    if (kind == GEM_COUNTER)
        add_text(shown, "text", gem_format("%" PRId64, gem_counter_value(object)));
    else if (kind != GEM_INDEX)
        add_number(shown, "size", gem_size(object));
}

static void describe_briefly(json_t *shown, gem_value value, size_t limit)
{
    switch (value.type) {
    case GEM_NIL:
        add_typed(shown, "nil", "nil");
        break;
    case GEM_BOOL:
        add_typed(shown, "boolean", value.boolean ? "true" : "false");
        break;
    case GEM_INT:
        add_typed(shown, "integer", gem_format("%" PRId64, value.integer));
        break;
    case GEM_DOUBLE:
        add_typed(shown, "double",
                  isfinite(value.real) ? double_text(value.real, (char[NUMBER_TEXT_SIZE]){0})
                                       : gem_format("%g", value.real));
        break;
    case GEM_STRING:
        describe_string(shown, value, limit);
        break;
    case GEM_BYTES:
        describe_bytes(shown, value, limit / BYTES_PER_CHARACTER);
        break;
    case GEM_REFERENCE:
        describe_object(shown, value.object);
        break;
    }
}

void describe_value(json_t *shown, gem_value value)
{
    describe_briefly(shown, value, TEXT_SHOWN);
    if (value.type != GEM_REFERENCE || gem_kind_of(value.object) != GEM_OBJECT)
        return;

    json_t *slots = add_array(shown, "slots");
    gem_cursor *each = gem_scan(value.object);
    while (json_array_size(slots) < SLOTS_GLIMPSED && gem_next(each)) {
        json_t *slot = add_object(slots, NULL);
        describe_briefly(add_object(slot, "key"), gem_cursor_key(each), TEXT_GLIMPSED);
        describe_briefly(add_object(slot, "value"), gem_cursor_value(each), TEXT_GLIMPSED);
    }
    gem_cursor_close(each);
}

/* A key as it is typed: a whole number, or text, which may be in quotes to tell "7" from 7. */
static gem_value key_typed(const char *text)
{
    size_t size = strlen(text);
    char *end;

    if (size >= 2 && text[0] == '"' && text[size - 1] == '"')
        return gem_string_sized(text + 1, size - 2);
    errno = 0;
    int64_t integer = strtoll(text, &end, 10);
    return *end == '\0' && errno == 0 ? gem_int(integer) : gem_string(text);
}

/* A cursor over slots cannot be resumed, so a page of them starts after a count. */
static void list_slots(json_t *document, json_t *rows, gem_object *object, int64_t skipped)
{
    int64_t count = 0;

    for (gem_cursor *each = gem_scan(object); gem_next(each); count++) {
        if (json_array_size(rows) == PAGE_ROWS) {
            add_number(document, "next", count);
            return;
        }
        if (count >= skipped) {
            json_t *row = add_object(rows, NULL);
            describe_value(add_object(row, "key"), gem_cursor_key(each));
            describe_value(add_object(row, "value"), gem_cursor_value(each));
        }
    }
}

/* An array's positions are shown, and typed, as the home's applications count them. */
static gem_value shifted(gem_object *collection, gem_value key, int sign)
{
    if (key.type == GEM_INT && key.integer > INT64_MIN && gem_kind_of(collection) == GEM_ARRAY &&
        strcmp(gem_setting("language", ""), "lua") == 0)
        key.integer += sign;
    return key;
}

static void list_elements(gem_request *request, json_t *document, json_t *rows, gem_object *collection)
{
    const char *place = gem_param(request, "after");
    const char *from = gem_param_string_or(request, "from", "");
    gem_cursor *each = gem_scan(collection);

    if (place != NULL)
        gem_scan_resume(each, place);
    else if (from[0] != '\0')
        gem_scan_where(each, GEM_FROM, shifted(collection, key_typed(from), -1));
    while (gem_next(each)) {
        if (json_array_size(rows) == PAGE_ROWS) {
            add_text(document, "next", place);
            return;
        }
        json_t *row = add_object(rows, NULL);
        place = gem_cursor_place(each);
        describe_value(add_object(row, "key"), shifted(collection, gem_cursor_key(each), 1));
        describe_value(add_object(row, "value"), gem_cursor_value(each));
        /* A scan gives a bag's element as many times as it is there. */
        if (gem_kind_of(collection) == GEM_BAG) {
            add_number(row, "times", gem_bag_count(collection, gem_cursor_value(each)));
            gem_cursor_close(each);
            each = gem_scan_resume(gem_scan(collection), place);
        }
    }
}

static void show_object(gem_request *request)
{
    int64_t id = gem_param_int(request, "id");
    gem_object *object = gem_find((uint64_t)id);
    json_t *document = document_new();
    json_t *rows = add_array(document, "rows");

    if (object == NULL)
        gem_refuse(request, 404, "there is no object %" PRId64, id);
    describe_object(document, object);
    if (gem_kind_of(object) == GEM_OBJECT)
        list_slots(document, rows, object, gem_param_int_or(request, "after", 0));
    else if (gem_kind_of(object) != GEM_COUNTER)
        list_elements(request, document, rows, object);
    document_send(request, document);
}

void object_routes(gem_app *app)
{
    gem_route(app, "GET", "/api/objects/:id", show_object);
}
