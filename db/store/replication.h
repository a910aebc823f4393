/*
 * The store as one member of a group, under Berkeley DB's Replication Manager. Elections, acknowledgements,
 * leases and heartbeats are all its own. A process has one store, and is master at most once: when it cannot
 * go on as master, it steps down by starting afresh.
 */
#ifndef DB_STORE_REPLICATION_H
#define DB_STORE_REPLICATION_H

#include "db/core/address.h"
#include "db/store/store.h"

enum {
    MEMBER_LIMIT = 9
};

struct replication_options {
    struct address self;
    bool founds;                        /* it makes a new group, of which it is the master */
    int lease_ms;                       /* the same on every member. The other timeouts follow from it */
    int change_fd;                      /* an eventfd, written when the group's status or the lease changes */
    void (*step_down)(const char *why); /* starts afresh. It is called on any thread */
};

struct group_status {
    bool elected;
    bool caught_up;       /* a replica has had all of its master's log at some time */
    bool removed;         /* from the group */
    int failed_elections; /* since it last found a new master */
    size_t count;         /* of the other members */
    struct peer {
        struct address address;
        int id;
        bool connected;
    } peers[MEMBER_LIMIT];
};

/* Joins the group. A new member asks the helpers to admit it, and gets false if it must ask again. */
bool replication_start(struct store *store, const struct address *helpers, size_t count);

/* From any thread. */
struct group_status replication_status(void);

/* The time, by lease_clock_ms, until which no other member can be elected. 0 before the first lease. */
int64_t replication_lease(void);

/* A varint in a replica's meta tree, as it is on disk. 0 if it is absent, or cannot be read just now. */
uint64_t replication_peek(struct store *store, struct slice key);

/* A replica calls this now and then, to learn which log files its master has given up. */
void replication_follow(struct store *store);

/* Once it has been elected, opens the trees and begins to keep the lease. */
void replication_lead(struct store *store);

/* Asks the master to remove a member, without waiting. replication_status shows whether it did. */
void replication_remove(struct store *store, const struct address *member);

/*
 * Checkpoints, so that the next start has little to recover. The process must then exit without closing the
 * store, which could wait minutes for a silent member.
 */
void replication_finish(struct store *store);

#endif
