/* The inside of struct versions, which versions.c changes and scans.c reads. */
#ifndef DB_STONE_VERSION_MAP_H
#define DB_STONE_VERSION_MAP_H

#include <bsd/sys/queue.h>

#include "db/stone/versions.h"
#include "db/wire/keymap.h"

struct version {
    struct version *older;
    struct entry *entry;
    struct record *record;
    uint64_t commit;
    uint64_t older_saved_in; /* the last commit of the batch that saves the older version, or 0 */
    STAILQ_ENTRY(version) in_order;
};

struct entry {
    struct stamped_node in_map; /* its stamp is the commit of the newest version */
    struct version *newest;
    uint32_t writer;          /* the session that wrote the newest version */
    uint64_t writer_sequence; /* and its number for that commit */
    uint64_t before_writer;   /* the newest commit by any other session */
    bool unwritten;
    STAILQ_ENTRY(entry) next_unwritten;
    struct version first_two[2]; /* what was stored, and the write that brought the key here */
};

struct versions {
    struct store *store;
    struct history *history;
    struct keymap entries;
    uint64_t durable; /* as of the last versions_reclaim, so it may lag */
    struct cache *cache;
    struct cache_hints hints;
    uint64_t last_deletion_gone;        /* no later deletion has left memory */
    STAILQ_HEAD(, version) superseding; /* every version that has an older one, in commit order */
    struct version *last_saved;         /* in that list: how far saving has come. NULL for its start */
    uint64_t saved_for;                 /* the oldest retained view when last_saved was set */
    struct buffer scratch;
    STAILQ_HEAD(, entry) unwritten;
    size_t unwritten_bytes;
    size_t memory;
    size_t memory_limit;
    size_t audits_skipped;
};

static inline struct sight sight_of_item(struct store *store, struct store_item *item, bool whole)
{
    if (whole)
        store_complete(store, TREE_RECORDS, item);

    struct reader reader = reader_of(item->value);
    uint64_t commit = read_varint(&reader);
    return (struct sight){true, item->large, commit, read_rest(&reader)};
}

static inline struct sight sight_of_version(const struct version *version)
{
    if (version->record == NULL)
        return (struct sight){.commit = version->commit};
    return (struct sight){true, false, version->commit, record_slice(version->record)};
}

#endif
