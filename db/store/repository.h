/*
 * A repository on disk: the data folder, and what its trees hold. Format 2:
 *
 *   format       "gempool repository format 2\n". Read before anything else is touched; written last of all.
 *   seal         see struct seal
 *   records.db   id (8 bytes) and subkey  ->  commit number (varint) and the record. Neighbours share
 *                an item (bundle.h), and objects share their names (shapes.h)
 *   history.db   id, terminated subkey, and the commit that superseded it (8 bytes)
 *                    ->  commit number, whether there was a record (a byte), and the record
 *   meta.db      "epoch"   ->  the last epoch (varint)
 *                "last commit"  ->  its number (varint)
 *                "ids"     ->  the first unreserved id (varint)
 *                "receipt" and a session's token (8 bytes)
 *                    ->  when it was written (varint, milliseconds since 1970) and the receipt
 *                "shape" and its number (8 bytes)  ->  the shape
 *                "time" and milliseconds since 1970 (8 bytes)  ->  the last commit by then (varint)
 *   log.*        Berkeley DB's write-ahead log
 *
 * db/store/disk.h names the files that hold no data.
 */
#ifndef DB_STORE_REPOSITORY_H
#define DB_STORE_REPOSITORY_H

#include "db/store/store.h"
#include "db/wire/key.h"
#include "db/wire/record.h"

#define FORMAT_VERSION 2

struct repository {
    struct store *store;
    uint64_t epoch;
    uint64_t recovered;    /* the newest commit when it was opened */
    int seal_for_sessions; /* read-only */

    const char *path;
    int folder;
    int seal;
    uint64_t next_id;
    uint64_t reserved_ids;
};

/*
 * Locks, checks and recovers the repository in a folder, making it if there is none, and opens a new epoch.
 * Returns NULL with a message in *error. Freeing it closes it.
 */
struct repository *repository_open(TALLOC_CTX *owner, const char *folder, const struct store_options *options,
                                   char **error);

/*
 * A member of a cluster gets its repository with no epoch open. Until it is elected, the first of these gives
 * the newest commit that it has, or 0 if that cannot be read now; acknowledged is the master's durable one.
 * The second opens an epoch, once a quorum has all that this member has. It returns NULL, or why it cannot.
 */
uint64_t repository_follow(struct repository *repository, uint64_t acknowledged);
char *repository_lead(struct repository *repository);

/* Skips, durably, past the ids that a repository may have given out since this backup or export of it. */
void repository_skip_ids(struct repository *repository, uint64_t seconds);

/* The first of count object ids that no one has been given, nor will be after a crash. */
uint64_t repository_take_ids(struct repository *repository, uint64_t count);

/* Ends the write transaction that holds the commits up to newest, and returns once they are durable. */
void repository_commit(struct repository *repository, uint64_t newest);

/* A key as records.db spells it. */
struct stored_key {
    uint8_t bytes[sizeof(uint64_t) + BOUND_LIMIT];
};

struct slice stored_key_of(struct stored_key *room, struct key key);
struct key key_of_stored(struct slice stored);

/* A record on its way to disk. NULL deletes. */
struct change {
    struct key key;
    const struct record *record;
    uint64_t commit;
};

/* In the write transaction. The changes are in the order of their keys, and no two have the same. */
void store_write_records(struct store *store, const struct change *changes, size_t count);

#endif
