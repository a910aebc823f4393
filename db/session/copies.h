/*
 * The private copies that reading makes. A block may change at any moment, so a record is copied out of it
 * before anything looks at the record.
 */
#ifndef DB_SESSION_COPIES_H
#define DB_SESSION_COPIES_H

#include <bsd/sys/queue.h>

#include "db/wire/keymap.h"
#include "db/wire/record.h"

/* In a keymap: the record that a commit gave a key. It is one of the record's holders. */
struct record_copy {
    struct keynode node;
    struct record *record;
    uint64_t commit;
    TAILQ_ENTRY(record_copy) by_age; /* among large ones */
};

/* Takes over the record, in place of any that the key had. */
struct record_copy *copy_put(struct keymap *map, struct key key, uint64_t commit, struct record *record);
void copies_free(struct keymap *map);

enum {
    RECENT_COPIES = 8,
    SHORT_SUBKEY = 32
};

struct recent_copy {
    struct key key; /* its subkey is in short_subkey, or from malloc */
    struct record *record;
    uint64_t commit;
    uint64_t used_at;
    uint8_t short_subkey[SHORT_SUBKEY];
};

/*
 * A view's copies. The last few are kept, since an object is read once for each of its slots. An earlier one
 * is kept while something else holds it, so that a string which is read a million times is in memory once.
 * All zeros is none.
 */
struct view_copies {
    struct recent_copy recent[RECENT_COPIES];
    uint64_t marks[RECENT_COPIES]; /* copies_mark of each one's key, or 0 */
    size_t recent_count;
    uint64_t uses;
    struct keymap held;
    size_t held_after_sweep;
    size_t bytes_since_sweep;
};

/* A number that tells most keys apart, and that is not 0. */
static inline uint64_t copies_mark(struct key key)
{
    return key.id << 16 | (key.size > 0 ? key.sub[key.size - 1] << 8 : 0) | (key.size & 0x7f) << 1 | 1;
}

/* The recent copy of a key, or NULL. */
static inline struct recent_copy *copies_recent(struct view_copies *copies, struct key key)
{
    uint64_t mark = copies_mark(key);

#pragma GCC unroll 8
    for (size_t i = 0; i < RECENT_COPIES; i++) {
        if (copies->marks[i] == mark && key_compare(copies->recent[i].key, key) == 0) {
            copies->recent[i].used_at = ++copies->uses;
            return &copies->recent[i];
        }
    }
    return NULL;
}

/* The record, with a new holder, if there is a copy of what that commit wrote; or NULL. */
static inline struct record *copies_held(struct view_copies *copies, struct key key, uint64_t commit)
{
    const struct record_copy *copy = copies->held.count > 0 ? keymap_find(&copies->held, key) : NULL;

    return copy != NULL && copy->commit == commit ? record_hold(copy->record) : NULL;
}

/* Takes over the record of a key that has no recent copy. */
struct recent_copy *copies_add(struct view_copies *copies, struct key key, uint64_t commit,
                               struct record *record);

/* For when the view moves: none is recent any more. */
void copies_age(struct view_copies *copies);

/* Lets go of those that nothing else holds; and of all. */
void copies_sweep(struct view_copies *copies);
void copies_clear(struct view_copies *copies);

/* The records too large for the page cache that a session read last, up to limit bytes. */
struct large_records {
    struct keymap copies;
    TAILQ_HEAD(, record_copy) by_age;
    size_t size;
    size_t limit;
};

struct large_records *large_records_new(TALLOC_CTX *owner, size_t limit);
void large_records_clear(struct large_records *large);

/* What that commit wrote, as a record that no transaction holds yet; or NULL. The caller releases it. */
struct record *large_records_find(struct large_records *large, struct key key, uint64_t commit);
void large_records_keep(struct large_records *large, struct key key, uint64_t commit, struct record *record);

#endif
