/* Walks the object graph as far as the handler allows, writing JSON. */
#include "fcgi-worker/http/json.h"

#include <gempool/cursor.h>
#include <gempool/exception.h>
#include <gempool/object.h>
#include <gempool/shared.h>
#include <locale.h>
#include <math.h>
#include <stdio.h>
#include <stdlib.h>

#include "db/collections/stored.h"
#include "db/collections/values.h"
#include "db/core/log.h"
#include "db/core/value.h"
#include "db/objects/parents.h"
#include "db/objects/slots.h"
#include "db/objects/table.h"
#include "fcgi-worker/http/withheld.h"

struct walk {
    const struct json_output *output;
    const char *const *follow;
    size_t depth;
    gem_object *inside[NESTING_LIMIT];
};

static locale_t plain_locale(void)
{
    static _Thread_local locale_t plain;

    if (plain == NULL)
        plain = must(newlocale(LC_ALL_MASK, "C", NULL));
    return plain;
}

double double_parse(const char *text, char **end)
{
    return strtod_l(text, end, plain_locale());
}

/* Adds that many bytes, for the caller to fill. */
static inline char *extend(const struct json_output *output, size_t size)
{
    if (output->charge != NULL)
        output->charge(output->data, size);

    char *room = (char *)buffer_reserve(output->buffer, size);
    output->buffer->size += size;
    return room;
}

static void put(void *data, const void *bytes, size_t size)
{
    memcpy(extend(data, size), bytes, size);
}

static inline void put_text(const struct json_output *output, const char *text)
{
    size_t size = strlen(text);

    memcpy(extend(output, size), text, size); /* NOLINT(bugprone-not-null-terminated-result) */
}

#define WRITER(output) (&(struct json_writer){.put = put, .data = (void *)(output)})

void json_add_text(struct buffer *buffer, const char *text)
{
    json_write_string(WRITER(&(struct json_output){.buffer = buffer}), text, strlen(text));
}

static void put_bytes(const struct json_output *output, gem_value bytes)
{
    if (output->bytes_may_be_text && utf8_is_cut_text(bytes.bytes, bytes.size))
        json_write_repaired(WRITER(output), bytes.string, bytes.size, REPLACEMENT_CHARACTER);
    else
        json_write_base64(WRITER(output), bytes.bytes, bytes.size);
}

static char *store_quoted(char *at, gem_value text)
{
    *at++ = '"';
    at = mempcpy(at, text.string, text.size);
    *at++ = '"';
    return at;
}

static void put_string(const struct json_output *output, gem_value text, bool may_be_bytes)
{
    size_t plain = json_plain_size(text.string, text.size);

    if (plain == text.size)
        store_quoted(extend(output, text.size + 2), text);
    else if (utf8_valid(text.string + plain, text.size - plain))
        json_write_string(WRITER(output), text.string, text.size);
    else if (may_be_bytes)
        put_bytes(output, text);
    else
        gem_raise_hint(GEM_TYPE_ERROR, "send it as bytes", "a string in the reply is not valid UTF-8");
}

static void put_integer(const struct json_output *output, int64_t integer)
{
    char space[NUMBER_TEXT_SIZE];

    put_text(output, integer_text(integer, space));
}

/* A record goes by its own id, which never changes, and any other object by the object's. */
static gem_value id_to_show(gem_object *object)
{
    struct found found;
    gem_value id;

    if (try_find_object(transaction_for_reading(), id_of(object), READ_UNCHECKED, &found) &&
        (found.traits & TRAIT_RECORD) != 0 && slots_get(&found, gem_string("id"), &id) &&
        id.type != GEM_REFERENCE)
        return id;
    return gem_int((int64_t)id_of(object));
}

/* Writes a value that is not an object, or a reference that is not followed, as {"ref":ID}. */
static void put_scalar(const struct json_output *output, gem_value value)
{
    char space[NUMBER_TEXT_SIZE];

    switch (value.type) {
    case GEM_BOOL:
        put_text(output, value.boolean ? "true" : "false");
        break;
    case GEM_INT:
        put_integer(output, value.integer);
        break;
    case GEM_DOUBLE:
        put_text(output, isfinite(value.real) ? double_text(value.real, space) : "null");
        break;
    case GEM_STRING:
        put_string(output, value, output->bytes_may_be_text);
        break;
    case GEM_BYTES:
        put_bytes(output, value);
        break;
    case GEM_REFERENCE:
        put_text(output, "{\"ref\":");
        put_scalar(output, id_to_show(value.object));
        put_text(output, "}");
        break;
    default:
        put_text(output, "null");
    }
}

void json_add_key(const struct json_output *output, gem_value key, bool is_first)
{
    char space[NUMBER_TEXT_SIZE];

    if (key.type == GEM_INT)
        key = gem_string(integer_text(key.integer, space));
    if (json_plain_size(key.string, key.size) == key.size) {
        char *at = extend(output, !is_first + key.size + 3);
        *at = ',';
        *store_quoted(at + !is_first, key) = ':';
        return;
    }
    put_text(output, is_first ? "" : ",");
    put_string(output, key, false);
    put_text(output, ":");
}

bool json_is_named(const char *const *follow, gem_value key)
{
    for (const char *const *name = follow; name != NULL && *name != NULL; name++) {
        if (gem_equal(key, gem_string(*name)))
            return true;
    }
    return false;
}

static bool is_inside(const struct walk *walk, const gem_object *object)
{
    for (size_t i = 0; i < walk->depth; i++) {
        if (walk->inside[i] == object)
            return true;
    }
    return false;
}

static void put_object(struct walk *walk, gem_object *object, bool asked_for);

/* The state of the JSON object or array that is being written. */
struct members {
    const struct found *holder;
    bool keyed;
    bool asked_for;
    bool follows_all;
    bool any;
};

static bool is_followed(const struct walk *walk, const struct members *members, gem_object *object,
                        bool named)
{
    return !is_inside(walk, object) &&
           (named || members->follows_all ||
            parent_of(members->holder->transaction, object) == members->holder->id);
}

static bool is_withheld(const struct members *members, gem_value key, gem_value value)
{
    /* It is part of a field that the declaration says to send. */
    if ((members->holder->traits & TRAIT_IN_FIELD) != 0)
        return false;
    if (!members->keyed)
        return !members->asked_for && is_password_hash(value);

    /*
     * In a collection of objects or of counts, the keys are data, such as users' names or words. A key such
     * as "password" is then no reason to leave the value out.
     */
    bool is_dict = members->holder->kind == GEM_DICT && !is_table(members->holder);
    bool key_is_data = value.type == GEM_REFERENCE ? members->follows_all : is_dict && value.size == 0;
    return is_password_hash(value) || (!key_is_data && is_secret_field(key, value));
}

static void put_member(struct walk *walk, struct members *members, gem_value key, gem_value value)
{
    bool reference = value.type == GEM_REFERENCE;
    bool withheld = is_withheld(members, key, value);
    bool named = (reference || withheld) && json_is_named(walk->follow, key);

    if (withheld && !named)
        return;

    bool followed = reference && is_followed(walk, members, value.object, named);
    if (reference && !followed && members->keyed)
        return;
    if (members->keyed)
        json_add_key(walk->output, key, !members->any);
    else if (members->any)
        put_text(walk->output, ",");
    members->any = true;
    if (followed)
        put_object(walk, value.object, named);
    else
        put_scalar(walk->output, value);
}

static void put_time(const struct json_output *output, gem_value seconds)
{
    char text[TIME_TEXT_SIZE];
    bool is_number = seconds.type == GEM_INT || seconds.type == GEM_DOUBLE;
    bool is_time = is_number && gem_as_double(seconds) >= FIRST_TIME && gem_as_double(seconds) < END_OF_TIME;

    put_scalar(output, is_time ? gem_string(time_write(seconds, text)) : seconds);
}

static void put_times(const struct json_output *output, gem_object *list)
{
    bool any = false;

    put_text(output, "[");
    for (gem_cursor *each = gem_scan(list); gem_next(each); any = true) {
        put_text(output, any ? "," : "");
        put_time(output, gem_cursor_value(each));
    }
    put_text(output, "]");
}

/* Its bytes are for a route of their own. */
static void put_file(struct walk *walk, gem_object *file)
{
    static const char *const shown[] = {"name", "type", "size"};

    put_text(walk->output, "{");
    for (size_t i = 0; i < sizeof shown / sizeof *shown; i++) {
        json_add_key(walk->output, gem_string(shown[i]), i == 0);
        put_scalar(walk->output, gem_get(file, shown[i]));
    }
    put_text(walk->output, "}");
}

static void put_field(struct walk *walk, const struct declared_field *field, gem_value value)
{
    bool is_reference = value.type == GEM_REFERENCE;
    bool named = is_reference && json_is_named(walk->follow, gem_string(field->shown));

    if (field->element == FIELD_TIME && is_reference && field->type == FIELD_LIST)
        put_times(walk->output, value.object);
    else if (field->type == FIELD_FILE && is_reference)
        put_file(walk, value.object);
    else if (field->element == FIELD_TIME)
        put_time(walk->output, value);
    else if (is_reference && (named || field->type != FIELD_REF) && !is_inside(walk, value.object))
        put_object(walk, value.object, named);
    else
        put_scalar(walk->output, value);
}

/* Its declaration alone says what a record shows. Naming a private field does not send it. */
static void put_record(struct walk *walk, const struct found *record, const struct declaration *declaration)
{
    for (size_t i = 0; i < declaration->field_count; i++) {
        const struct declared_field *field = &declaration->fields[i];
        gem_value value;
        if (field->shown == NULL || field->private)
            continue;
        json_add_key(walk->output, gem_string(field->shown), i == FIELD_OF_ID);
        put_field(walk, field, slots_get(record, field->slot, &value) ? value : gem_nil());
    }
}

/* Straight from the record, since a cursor would cost more than the rest of a small reply. */
static void put_slots(struct walk *walk, const struct found *object, struct members *members)
{
    size_t mark = records_mark(object->transaction);
    struct collection collection;
    gem_value name;
    gem_value value;

    records_lend(object->transaction, object->record);
    if ((object->traits & TRAIT_RECORD) != 0 && collection_of_record(object, &collection)) {
        put_record(walk, object, collection.declaration);
    } else {
        for (struct reader slots = slots_of(object); slots_next(&slots, &name, &value);)
            put_member(walk, members, name, value);
    }
    records_take_back(object->transaction, mark);
}

/* A table that has grown to hold nothing but objects is a collection of them, even if its keys are names. */
static bool is_collection(const struct found *found, gem_kind shape)
{
    bool all_objects = found->kind == GEM_DICT;

    if (shape != GEM_OBJECT || !all_objects)
        return shape != GEM_OBJECT;

    gem_cursor *each = gem_scan(handle_of(found->id));
    while (all_objects && gem_next(each))
        all_objects = gem_cursor_value(each).type == GEM_REFERENCE;
    gem_cursor_close(each);
    return all_objects;
}

/* asked_for: the handler gave this object itself, or named the slot that holds it. */
static void put_object(struct walk *walk, gem_object *object, bool asked_for)
{
    struct found found = find_object(transaction_for_reading(), object, READ_ASSERTED);
    bool has_slots = found.kind == GEM_OBJECT;
    gem_kind shape = has_slots || !is_table(&found) ? found.kind : object_shape(object);
    struct members members = {.holder = &found,
                              .keyed = shape == GEM_OBJECT || shape == GEM_DICT,
                              .asked_for = asked_for,
                              .follows_all = (asked_for || json_is_named(walk->follow, gem_string("[]"))) &&
                                             is_collection(&found, shape)};

    if (found.kind == GEM_COUNTER) {
        put_scalar(walk->output, gem_int(gem_counter_value(object)));
        return;
    }
    if (walk->depth == NESTING_LIMIT)
        gem_raise_hint(GEM_LIMIT_ERROR, "reply with less of it", "the reply is nested more than %d deep",
                       NESTING_LIMIT);
    walk->inside[walk->depth++] = object;
    put_text(walk->output, members.keyed ? "{" : "[");
    if (has_slots) {
        put_slots(walk, &found, &members);
    } else {
        for (gem_cursor *each = gem_scan(object); gem_next(each);)
            put_member(walk, &members, gem_cursor_key(each), gem_cursor_value(each));
    }
    put_text(walk->output, members.keyed ? "}" : "]");
    walk->depth--;
}

void json_add_value(const struct json_output *output, gem_value value, const char *const *follow)
{
    struct walk walk;

    if (value.type != GEM_REFERENCE) {
        put_scalar(output, value);
        return;
    }
    walk.output = output;
    walk.follow = follow;
    walk.depth = 0;
    put_object(&walk, value.object, true);
}
