/*
 * Records and compares the new objects in a task's argument, with a list in place of recursion, so that any
 * depth will do. Each object has a digest of its own, because a repeat may give it either by its contents or,
 * now that it is stored, as itself. docs/storage.md describes the record.
 */
#include "fcgi-worker/tasks/argument.h"

#include <gempool/cursor.h>
#include <gempool/memory.h>
#include <gempool/object.h>
#include <gempool/task.h>
#include <sodium.h>
#include <stdlib.h>

#include "db/core/log.h"
#include "db/core/value.h"
#include "db/transaction/transaction.h"

#define SLOT "submitted"

enum {
    DIGEST_SIZE = 16
};

/* One key of an object, with its value. */
struct member {
    uint8_t digest[DIGEST_SIZE]; /* it leaves out which object a reference leads to */
    uint64_t reference;          /* or 0 */
};

struct pair {
    uint64_t given;
    uint64_t earlier; /* 0 while recording */
};

struct walk {
    struct buffer pairs;    /* those whose contents are yet to be looked at */
    struct keymap met;      /* every pair so far, so that a cycle ends */
    struct keymap recorded; /* of struct entry, by id */
    struct buffer scratch;
    struct buffer members;
    struct buffer summary; /* of one object: its digest, and then the ids that it refers to */
};

struct entry {
    struct keynode node;
    struct slice summary;
};

static int free_walk(struct walk *walk)
{
    keymap_clear(&walk->met, NULL);
    keymap_clear(&walk->recorded, NULL);
    return 0;
}

static struct walk *walk_new(void)
{
    struct walk *walk = must(talloc_zero(gem_context(), struct walk));

    talloc_set_destructor(walk, free_walk);
    walk->pairs.owner = walk->scratch.owner = walk->members.owner = walk->summary.owner = walk;
    return walk;
}

/* Lists a pair for later. False if the given object is not one that is compared by its contents. */
static bool walk_add(struct walk *walk, struct pair pair)
{
    struct key key = {pair.given, (const uint8_t *)&pair.earlier, sizeof pair.earlier};

    if (writes_creation(transaction_current()->writes, pair.given) == NULL)
        return false;

    gem_kind kind = gem_kind_of(handle_of(pair.given));
    if (kind != GEM_OBJECT && kind != GEM_ARRAY && kind != GEM_DICT)
        return false;
    if (keymap_find(&walk->met, key) == NULL) {
        keymap_add(&walk->met, key, sizeof(struct keynode));
        buffer_add(&walk->pairs, &pair, sizeof pair);
    }
    return true;
}

static bool walk_next(struct walk *walk, struct pair *pair)
{
    if (walk->pairs.size == 0)
        return false;
    walk->pairs.size -= sizeof *pair;
    memcpy(pair, walk->pairs.data + walk->pairs.size, sizeof *pair);
    return true;
}

static void take_digest(struct buffer *bytes, uint8_t digest[DIGEST_SIZE])
{
    crypto_generichash(digest, DIGEST_SIZE, bytes->data, bytes->size, NULL, 0);
    bytes->size = 0;
}

static int compare_members(const void *left, const void *right)
{
    return memcmp(left, right, DIGEST_SIZE);
}

/* The members are sorted, so that the order in which slots were set does not matter. */
static struct slice summarize(struct walk *walk, gem_object *object)
{
    size_t count = 0;

    walk->members.size = walk->summary.size = 0;
    for (gem_cursor *each = gem_scan(object); gem_next(each); count++) {
        gem_value value = gem_cursor_value(each);
        struct member member = {.reference = value.type == GEM_REFERENCE ? id_of(value.object) : 0};
        write_value(&walk->scratch, gem_cursor_key(each));
        if (member.reference == 0)
            write_value(&walk->scratch, value);
        take_digest(&walk->scratch, member.digest);
        buffer_add(&walk->members, &member, sizeof member);
    }

    struct member *members = (struct member *)walk->members.data;
    if (count > 0)
        qsort(members, count, sizeof *members, compare_members);
    write_value(&walk->scratch, gem_int(gem_kind_of(object)));
    write_value(&walk->scratch, gem_string(gem_class_of(object)));
    buffer_add(&walk->summary, (uint8_t[DIGEST_SIZE]){0}, DIGEST_SIZE);
    for (size_t i = 0; i < count; i++) {
        buffer_add(&walk->scratch, members[i].digest, DIGEST_SIZE);
        if (members[i].reference != 0)
            write_u64(&walk->summary, members[i].reference);
    }
    take_digest(&walk->scratch, walk->summary.data);
    return buffer_slice(&walk->summary);
}

void argument_record(gem_object *task)
{
    gem_value argument = gem_task_argument(task);
    struct walk *walk = walk_new();
    struct buffer record = {.owner = walk};

    if (argument.type == GEM_REFERENCE)
        walk_add(walk, (struct pair){id_of(argument.object), 0});
    for (struct pair pair; walk_next(walk, &pair);) {
        struct slice summary = summarize(walk, handle_of(pair.given));
        write_u64(&record, pair.given);
        write_value(&record, gem_bytes(summary.data, summary.size));
        for (size_t at = DIGEST_SIZE; at < summary.size; at += sizeof(uint64_t))
            walk_add(walk, (struct pair){load_u64(summary.data + at), 0});
    }
    gem_set(task, SLOT, gem_bytes(record.size > 0 ? record.data : (const uint8_t *)"", record.size));
    talloc_free(walk);
}

static void read_record(struct walk *walk, gem_value record)
{
    for (struct reader reader = {record.bytes, record.size, false}; reader.left > 0;) {
        struct key key = key_of(read_u64(&reader));
        gem_value summary = read_value(&reader);
        if (summary.type != GEM_BYTES || keymap_find(&walk->recorded, key) != NULL)
            gem_raise(GEM_TYPE_ERROR, "the task's slot " SLOT " has been changed");

        struct entry *entry = keymap_add(&walk->recorded, key, sizeof *entry);
        entry->summary = (struct slice){summary.bytes, summary.size};
    }
}

/* False if they differ. Two objects that may have the same contents are listed for later. */
static bool may_match(struct walk *walk, uint64_t given, uint64_t earlier)
{
    return given == earlier || walk_add(walk, (struct pair){given, earlier});
}

static bool contents_may_match(struct walk *walk, struct pair pair)
{
    const struct entry *earlier = keymap_find(&walk->recorded, key_of(pair.earlier));
    struct slice given = summarize(walk, handle_of(pair.given));
    bool same = earlier != NULL && earlier->summary.size == given.size &&
                memcmp(earlier->summary.data, given.data, DIGEST_SIZE) == 0;

    for (size_t at = DIGEST_SIZE; same && at < given.size; at += sizeof(uint64_t))
        same = may_match(walk, load_u64(given.data + at), load_u64(earlier->summary.data + at));
    return same;
}

bool argument_repeats(gem_value argument, gem_object *task)
{
    gem_value earlier = gem_task_argument(task);
    gem_value record = gem_get(task, SLOT);

    if (record.type != GEM_BYTES)
        return true;
    if (argument.type != GEM_REFERENCE || earlier.type != GEM_REFERENCE)
        return gem_equal(argument, earlier);

    struct walk *walk = walk_new();
    read_record(walk, record);

    bool same = may_match(walk, id_of(argument.object), id_of(earlier.object));
    for (struct pair pair; same && walk_next(walk, &pair);)
        same = contents_may_match(walk, pair);
    talloc_free(walk);
    return same;
}
