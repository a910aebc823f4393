/* What the files that call Berkeley DB share. */
#ifndef DB_STORE_ENVIRONMENT_H
#define DB_STORE_ENVIRONMENT_H

#include <db.h>
#include <pthread.h>
#include <stdatomic.h>

#include "db/store/disk.h"
#include "db/store/store.h"

struct store {
    struct store_options options;
    int folder;
    DB_ENV *environment;
    DB *trees[TREE_COUNT];
    pthread_mutex_t writing; /* held from begin to commit */
    pthread_mutex_t access;  /* held for each call on a tree, and guards the next two */
    DB_TXN *transaction;
    DBC *cursors[TREE_COUNT];
    atomic_int readers_waiting;
    atomic_bool resting;

    struct ticker *checkpointer;
    atomic_bool checkpoint_wanted;
    struct archive *archive; /* or NULL */
};

extern const char *const tree_files[TREE_COUNT];

/* store.c */

/* Ends the process unless the status is 0. */
void store_check(const struct store *store, int status, const char *doing);

/* Takes the access mutex, after any readers that are waiting. */
void store_lock_for_write(struct store *store);

/* upkeep.c */

void upkeep_start(struct store *store);
void upkeep_stop(struct store *store);

/* damage.c */

/* Has pages checked before Berkeley DB sees them. NULL ends that. */
void damage_watch(struct store *store);

/* A cursor's get, for which a blank page is damage too. Every read must go through it. */
int damage_checked_get(DBC *cursor, DBT *key, DBT *value, uint32_t how);

/* Whether a status means that a file is damaged. */
bool is_damage(int status);

/* Leaves word for the next stone, which will then take no writes. */
void damage_mark(const struct store *store);

/* Whether a read that ended in this status is to fail without ending the process. */
bool damage_excuses(int status);

/* Whether one has been excused since store_risk_begin. */
bool damage_met(void);

#endif
