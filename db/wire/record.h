/*
 * Records: the bytes stored under a key. Every record is a sequence of values, so the stone can find its
 * references without knowing what kind of object it belongs to. Each value is a tag byte, then:
 *
 *   0 nil, 1 false, 2 true   nothing
 *   3 integer                a zigzag varint
 *   4 double                 its 8 bytes, big-endian
 *   5 string, 6 bytes        a varint size, the bytes, and a NUL so that readers can use them in place
 *   7 reference              the id as a varint
 */
#ifndef DB_WIRE_RECORD_H
#define DB_WIRE_RECORD_H

#include "db/core/arena.h"
#include "db/core/value.h"
#include "db/wire/codec.h"

enum value_tag {
    TAG_NIL,
    TAG_FALSE,
    TAG_TRUE,
    TAG_INT,
    TAG_DOUBLE,
    TAG_STRING,
    TAG_BYTES,
    TAG_REFERENCE,
    TAG_JSON_NULL
};

/* A record in memory. It never changes, and is shared by count, within one thread. */
struct record {
    uint32_t holders;
    uint32_t size;
    uint32_t lent_to; /* the last transaction to hand out strings that point into it, or 0 */
    bool carved;      /* from an arena, which its holders pin */
    bool written; /* one of a transaction's writes owns it, and has counted it in temporary object space */
    uint8_t bytes[];
};

/* A record with one holder. */
struct record *record_new(struct slice bytes) __attribute__((returns_nonnull));

/* The same, in place of one that the caller releases, or NULL. It reuses that one's memory if it can. */
struct record *record_renew(struct record *old, struct slice bytes) __attribute__((returns_nonnull));

/*
 * A record for a write to own. It has no holder, and lasts until record_disown or the arena's reset; and
 * after those, for as long as it is held.
 */
struct record *record_carve(struct arena *arena, struct slice bytes) __attribute__((returns_nonnull));

/* For record_release, once the last holder has gone. */
void record_free(struct record *record);

/* These three take NULL, which stands for an absent record. */
void record_disown(struct record *record);

static inline struct record *record_hold(struct record *record)
{
    if (record != NULL && record->holders++ == 0)
        arena_pin(record);
    return record;
}

static inline void record_release(struct record *record)
{
    if (record != NULL && --record->holders == 0)
        record_free(record);
}

static inline struct slice record_slice(const struct record *record)
{
    return (struct slice){record->bytes, record->size};
}

/* What a record costs in memory. */
static inline size_t record_cost(const struct record *record)
{
    return record == NULL ? 0 : sizeof *record + record->size + 16;
}

void write_value(struct buffer *buffer, gem_value value);

/* Strings and bytes point into what is being read. */
gem_value read_value(struct reader *reader);

/* The same, for the few loops in which the call would be most of the work. */
static inline __attribute__((always_inline)) gem_value read_value_inline(struct reader *reader)
{
    uint8_t tag = read_byte(reader);
    gem_value value = gem_nil();

    if (tag == TAG_STRING || tag == TAG_BYTES) {
        struct slice run = read_sized(reader);
        if (read_byte(reader) != 0)
            reader_fail(reader);
        if (!reader->failed)
            value = (gem_value){tag == TAG_STRING ? GEM_STRING : GEM_BYTES, run.size, .bytes = run.data};
    } else if (tag == TAG_INT) {
        value = gem_int(read_signed(reader));
    } else if (tag == TAG_REFERENCE) {
        value = gem_reference(handle_of(read_varint(reader)));
    } else if (tag == TAG_DOUBLE) {
        value = (gem_value){.type = GEM_DOUBLE, .integer = (int64_t)read_u64(reader)};
    } else if (tag == TAG_FALSE || tag == TAG_TRUE) {
        value = gem_bool(tag == TAG_TRUE);
    } else if (tag == TAG_JSON_NULL) {
        value = JSON_NULL_VALUE;
    } else if (tag != TAG_NIL) {
        reader_fail(reader);
    }
    return value;
}

/* Reads on to the next reference. False at the end. */
bool read_next_reference(struct reader *reader, uint64_t *id);

bool record_well_formed(struct slice bytes);

/*
 * The integer that a record begins with, which the add operation changes. 0 if there is none, or no record.
 */
int64_t record_sum(const struct record *record);

/* The record that holds a sum and then the values in tail. A sum of 0 is no record: NULL. */
struct record *record_of_sum(int64_t sum, struct slice tail);

#endif
