/* What the files that call Berkeley DB share. */
#ifndef DB_STORE_ENVIRONMENT_H
#define DB_STORE_ENVIRONMENT_H

#include <db.h>
#include <pthread.h>
#include <stdatomic.h>

#include "db/store/bundle.h"
#include "db/store/disk.h"
#include "db/store/replication.h"

struct store {
    struct store_options options;
    int folder;
    DB_ENV *environment;
    DB *trees[TREE_COUNT];
    pthread_mutex_t writing; /* held from begin to commit */
    pthread_mutex_t access;  /* held for each call on a tree, and guards the rest of this group */
    DB_TXN *transaction;
    DB_TXN *reading; /* in a group, for the reads that are outside the write transaction */
    DBC *cursors[TREE_COUNT];
    struct open_item open_item; /* at the position of records.db */
    size_t record_index;
    uint8_t found[BUNDLE_LIMIT];

    struct shapes *shapes;
    struct record_writer *record_writer;
    struct packing *packing;
    uint64_t free_pages[TREE_COUNT]; /* as far as compaction knows */
    atomic_int readers_waiting;
    atomic_bool resting;

    struct ticker *checkpointer;
    atomic_bool checkpoint_wanted;
    struct archive *archive; /* or NULL */
};

extern const char *const tree_files[TREE_COUNT];

static inline DBT thing_of(struct slice bytes)
{
    return (DBT){.data = (void *)bytes.data, .size = (uint32_t)bytes.size};
}

/* store.c */

/* Ends the process unless the status is 0. */
void store_check(const struct store *store, int status, const char *doing);

/* Takes the access mutex, after any readers that are waiting. */
void store_lock_for_write(struct store *store);

/* Inside a read: the tree's cursor, opened if need be. */
DBC *store_cursor(struct store *store, enum tree tree);

/* Inside a read: moves the tree's cursor to one of Berkeley DB's items, which may be a bundle. */
bool store_move(struct store *store, enum tree tree, uint32_t how, struct slice to, struct store_item *item);

/* Call it once every tree is open, before any other use of them. */
void store_use_trees(struct store *store);

/* Without a transaction, it is one of its own. Returns a status. */
int store_open_tree(const struct store *store, DB_TXN *transaction, const char *file, bool create, DB **tree);

/* record_reads.c: store_find, store_seek and store_step for records.db */

bool bundles_find(struct store *store, struct slice key, struct store_item *record);
bool bundles_seek(struct store *store, struct slice key, bool reverse, struct store_item *record);
bool bundles_step(struct store *store, bool reverse, struct store_item *record);

/* record_writes.c */

/* The caller frees it. */
struct record_writer *record_writer_new(struct store *store);

/*
 * In the write transaction: bundles the items from one key up to another afresh, where that saves room. Those
 * are the ones that deletions have thinned out, and the singles of format 1. An empty key is an end of the
 * tree.
 */
void bundles_rewrite(struct store *store, struct slice from, struct slice to);

/* packing.c. All but the first need the write transaction and the access mutex. */

struct packing *packing_new(struct store *store);

/* Notes a new item of records.db, which went in before the one whose key is next. */
void packing_note(struct store *store, struct slice next, struct slice key, size_t value_size);

/* Whether some pages are to be filled, which the second does. No cursor may be open for that. */
bool packing_is_due(const struct store *store);
void packing_pack(struct store *store);

/* replication.c */

/* Before the environment is opened. */
void replication_configure(struct store *store);

/* The members as they are this instant. */
struct group_status replication_look(const struct store *store);

/* Starts a thread that no one waits for. */
void replication_spawn(void *(*body)(void *data), void *data);

/* ballot.c */

/* As soon as the environment is open, if it has been in the group before. */
void ballot_become_replica(const struct store *store);

/* As soon as the Replication Manager has started. */
void ballot_watch(struct store *store);

/* replicated.c */

/* Whether a call is to be made again, after the pause that this has taken. */
bool is_locked_out(int status);

void replicated_begin(const struct store *store, DB_TXN **transaction, uint32_t flags);

/* A put, or without a value a delete. Returns a status. */
int replicated_write(DB *tree, DB_TXN *transaction, DBT *key, DBT *value);

/* lease.c */

void lease_start(struct store *store);

/* Steps down if the lease has lapsed and another master may have been elected. */
void lease_judge(const struct store *store, const struct group_status *membership);

/* Call the first before a commit that writes. The second, on that thread, waits until it may be acknowledged.
 */
void lease_note_commit(void);
void lease_await_quorum(const struct store *store);

/* The first log file that a member may need. The master raises it, which waits for a quorum. */
uint32_t lease_first_log(void);
void lease_give_up_logs(struct store *store, uint32_t first_needed);

/* lease_first_log is stored as the only record of the lease's file, where a replica finds it. */
DBT lease_key(void);
void lease_note_first_log(uint32_t number);

/* Berkeley DB's events. */
void lease_note_election(void);
void lease_note_connection(int id);

/* pruning.c */

void pruning_remove_logs(struct store *store);

/* checkpoints.c */

void checkpoints_start(struct store *store);
void checkpoints_stop(struct store *store);

/* damage.c */

/* Has pages checked before Berkeley DB sees them. NULL ends that. */
void damage_watch(struct store *store);

/* A cursor's get, for which a blank page is damage too. Every read must go through it. */
int damage_checked_get(DBC *cursor, DBT *key, DBT *value, uint32_t how);

/* Whether a status means that a file is damaged. */
bool is_damage(int status);

/* Creates the file that tells the next stone to take no writes. */
void damage_mark(const struct store *store);

/* Whether a read that ended in this status is to fail without ending the process. */
bool damage_excuses(int status);

/* Returns sound. If that is false, what was just read is damaged, as if its page were. */
bool damage_unless(const struct store *store, bool sound);

/* Whether a read has met damage since store_risk_begin. */
bool damage_met(void);

struct slow_page {
    bool met;
    int fd;
    off_t offset;
};

/*
 * Between the first and the last of these, a read at risk fails as for damage when it needs a page that the
 * kernel has not cached. The last returns whether that happened, and puts the reads at risk again.
 */
void slow_pages_refuse(struct slow_page *page);
bool slow_page_met(void);
bool slow_pages_allow(void);

#endif
