/* The entries that applications write, and the copy of the value attached to one. */
#include <inttypes.h>
#include <stdarg.h>
#include <stdio.h>

#include "db/core/value.h"
#include "db/log/spool.h"
#include "db/objects/slots.h"
#include "db/session/command.h"

enum {
    COPY_DEPTH = 3,
    MEMBER_LIMIT = 50, /* of one collection */
    VALUE_LIMIT = 500, /* in one copy */
    BYTES_LIMIT = 64
};

struct copy {
    struct draft *draft;
    const char *home;
    struct transaction *transaction; /* NULL when objects cannot be read */
    gem_value value;
    int values_left;
};

static void copy_value(struct copy *copy, const char *key, gem_value value, int depth);

/* A number may be a PIN, and a list of them a password's bytes. */
static bool hides_number(struct draft *draft, const char *key, gem_value value)
{
    char digits[32];

    if (draft->secrets.sensitivity != CARRIES_PASSWORD || (value.type != GEM_INT && value.type != GEM_DOUBLE))
        return false;

    int size =
        snprintf(digits, sizeof digits, "%.17g", value.type == GEM_INT ? (double)value.integer : value.real);
    return key == NULL || strcmp(draft_mask(draft, digits, (size_t)size), digits) != 0;
}

/* A name may be made of a secret too. */
static const char *mask_name(struct draft *draft, gem_value name, char room[GEM_KEY_LIMIT + 1])
{
    snprintf(room, GEM_KEY_LIMIT + 1, "%.*s", GEM_KEY_LIMIT, draft_mask(draft, name.bytes, name.size));
    return room;
}

static void copy_slots(struct copy *copy, const struct found *object, int depth)
{
    struct reader slots = slots_of(object);
    bool redacts = copy->draft->secrets.sensitivity == CARRIES_PASSWORD;
    char shown[GEM_KEY_LIMIT + 1];
    gem_value name;
    gem_value value;

    draft_open(copy->draft, "slots", '{');
    while (copy->values_left > 0 && slots_next(&slots, &name, &value))
        copy_value(copy, redacts ? mask_name(copy->draft, name, shown) : name.string, value, depth);
    draft_close(copy->draft);
}

static void copy_elements(struct copy *copy, const struct found *collection, int depth)
{
    struct range range = range_of_elements(collection->id);
    bool keyed = collection->kind == GEM_DICT;
    char name[GEM_KEY_LIMIT + 1];
    struct held_key at;
    struct held_key next;
    struct record *record;

    draft_open(copy->draft, keyed ? "entries" : "elements", keyed ? '{' : '[');
    for (int count = 0; count < MEMBER_LIMIT && copy->values_left > 0 &&
                        (record = records_seek(copy->transaction, range, false, &at, READ_UNNOTICED)) != NULL;
         count++) {
        struct reader reader = reader_of(record_slice(record));
        gem_value key = collection->kind == GEM_QUEUE ? gem_nil() : key_of_element(at.key);
        records_lend(copy->transaction, record);
        if (keyed && hides_number(copy->draft, "", key))
            snprintf(name, sizeof name, MASK);
        else if (keyed && key.type == GEM_INT)
            snprintf(name, sizeof name, "%" PRId64, key.integer);
        else if (keyed)
            mask_name(copy->draft, key, name);
        copy_value(copy, keyed ? name : NULL, collection->kind == GEM_BAG ? key : read_value(&reader), depth);
        range.from = key_hold_next(&next, at.key);
    }
    draft_close(copy->draft);
}

static void copy_object(struct copy *copy, uint64_t id, int depth)
{
    struct found found;

    draft_number(copy->draft, "id", (int64_t)id);
    if (copy->transaction == NULL || !try_find_object(copy->transaction, id, READ_UNNOTICED, &found))
        return;
    if (found.record != NULL)
        records_lend(copy->transaction, found.record);

    draft_text(copy->draft, "class", gem_class_of(handle_of(id)));
    if (found.kind != GEM_OBJECT && found.kind != GEM_INDEX)
        draft_number(copy->draft, found.kind == GEM_COUNTER ? "value" : "size",
                     record_sum(records_get(copy->transaction, tagged_key(id, SUBKEY_SIZE), READ_UNNOTICED)));
    if (depth < COPY_DEPTH && found.kind == GEM_OBJECT)
        copy_slots(copy, &found, depth + 1);
    else if (depth < COPY_DEPTH && found.kind != GEM_COUNTER && found.kind != GEM_INDEX)
        copy_elements(copy, &found, depth + 1);
}

static void copy_bytes(struct draft *draft, gem_value value)
{
    char digits[2 * BYTES_LIMIT + 1] = "";
    bool secret = draft->secrets.sensitivity == CARRIES_PASSWORD ||
                  strstr(draft_mask(draft, value.bytes, value.size), MASK) != NULL;

    for (size_t i = 0; i < value.size && i < BYTES_LIMIT; i++)
        snprintf(digits + 2 * i, 3, "%02x", ((const uint8_t *)value.bytes)[i]);
    draft_text(draft, "bytes", secret ? MASK : digits);
    draft_number(draft, "size", (int64_t)value.size);
}

static void copy_value(struct copy *copy, const char *key, gem_value value, int depth)
{
    struct draft *draft = copy->draft;

    draft->cut |= --copy->values_left == 0;
    if ((key != NULL && is_secret_name(key, strlen(key))) || hides_number(draft, key, value)) {
        draft_text(draft, key, MASK);
    } else if (value.type == GEM_STRING) {
        draft_users_text(draft, key, value.string, value.size);
    } else if (value.type == GEM_INT) {
        draft_number(draft, key, value.integer);
    } else if (value.type == GEM_DOUBLE) {
        draft_double(draft, key, value.real);
    } else if (value.type == GEM_REFERENCE || value.type == GEM_BYTES) {
        draft_open(draft, key, '{');
        if (value.type == GEM_BYTES)
            copy_bytes(draft, value);
        else
            copy_object(copy, id_of(value.object), depth);
        draft_close(draft);
    } else {
        draft_literal(draft, key, value.type != GEM_BOOL ? "null" : value.boolean ? "true" : "false");
    }
}

static void attach(void *data)
{
    struct copy *copy = data;
    size_t mark = copy->transaction != NULL ? records_mark(copy->transaction) : 0;

    if (copy->value.type != GEM_NIL)
        copy_value(copy, "object", copy->value, 0);
    if (copy->transaction != NULL)
        records_take_back(copy->transaction, mark);
}

/* If the stone is lost in the middle of the copy, the entry has what came before. */
static void deliver(void *data)
{
    const struct copy *copy = data;

    spool_write(copy->home, copy->draft);
    draft_free(copy->draft);
}

static void write_entry(gem_priority priority, const char *tag, gem_value value, const char *label)
{
    const struct transaction *current = transaction_if_any();
    struct copy copy = {.value = value, .values_left = VALUE_LIMIT};

    if (gem_priority_name(priority) == NULL)
        gem_raise(GEM_RANGE_ERROR, "there is no priority %d", (int)priority);
    if (value.type == GEM_REFERENCE && current != NULL && current->standing != STANDING_NONE &&
        !transaction_is_lost(current))
        copy.transaction = transaction_for_reading();
    copy.home =
        current == NULL && log_source_get() != NULL ? log_source_get()->home : session_current()->link->home;
    copy.draft = log_source_begin(priority, tag != NULL ? tag : "", label);
    if (copy.draft != NULL)
        gem_ensure(attach, deliver, &copy);
}

/*
 * The label's buffer is longer than the limit, so that a label that is too long is seen to be, and a secret
 * that straddles the limit is still recognised.
 */
#define WRITE_ENTRY(priority, tag, value, format)                                                            \
    do {                                                                                                     \
        char label[GEM_LOG_TEXT_LIMIT + REVEALING_SIZE + 2];                                                 \
        va_list arguments;                                                                                   \
        va_start(arguments, format);                                                                         \
        vsnprintf(label, sizeof label, format, arguments);                                                   \
        va_end(arguments);                                                                                   \
        write_entry(priority, tag, value, label);                                                            \
    } while (0)

void gem_log(gem_priority priority, const char *format, ...)
{
    WRITE_ENTRY(priority, NULL, gem_nil(), format);
}

void gem_log_object_with(gem_priority priority, const char *tag, gem_value value, const char *format, ...)
{
    WRITE_ENTRY(priority, tag, value, format);
}

void gem_log_flush(void)
{
    gem_session *session = session_plain("gem_log_flush");
    char reason[512];
    char *error;

    if (command_run(session, session->link->home, (const char *[]){"keep-log", NULL}, &error))
        return;
    snprintf(reason, sizeof reason, "%s", error);
    talloc_free(error);
    gem_raise(GEM_REPOSITORY_ERROR, "cannot store the log's entries: %s", reason);
}
