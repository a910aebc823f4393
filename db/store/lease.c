/*
 * The master's lease. A replica that stores a commit grants one: for that long it joins no election. Berkeley
 * DB can say that a majority has granted for the latest commit, but not for how long, and may sleep 50 ms in
 * saying so. So a thread asks, and the lease is reckoned from when that commit began. With no commits to go
 * by, the thread makes its own, in a file that holds nothing else.
 *
 * Nothing is acknowledged or read while the lease has lapsed. A lapse alone is not the end, since a replica
 * may only be slow. But a member that has voted comes back on a new connection, and might still take commits
 * that the winner lacks. So a master steps down if a member connects during a lapse, or too few are left.
 */
#include <errno.h>
#include <poll.h>
#include <sys/eventfd.h>

#include "db/core/log.h"
#include "db/core/thread.h"
#include "db/store/environment.h"
#include "db/wire/feed.h"

enum {
    ROUNDS_A_LEASE = 5,
    TRUSTED_PERCENT = 90, /* of the lease, for clocks that run at different rates */
    ID_SLOTS = 64
};

static struct {
    DB *file;
    _Atomic int64_t until;
    _Atomic int64_t committed_at;           /* when the latest batch began to commit */
    _Atomic int64_t connected_at[ID_SLOTS]; /* by a member's id */
    _Atomic uint64_t begun;                 /* rounds of renewal */
    _Atomic uint64_t won;                   /* the last that succeeded */

    pthread_mutex_t mutex; /* guards the next two */
    int64_t from;          /* when the lease began; before the first, the election */
    struct standing voters;
} lease = {.mutex = PTHREAD_MUTEX_INITIALIZER};

static _Thread_local int64_t commit_began;
static _Thread_local bool unacknowledged;

int64_t replication_lease(void)
{
    return lease.until;
}

void lease_note_commit(void)
{
    commit_began = lease_clock_ms();
    unacknowledged = false;
}

void lease_note_unacknowledged(void)
{
    unacknowledged = true;
}

void lease_note_connection(int id)
{
    lease.connected_at[(unsigned)id % ID_SLOTS] = lease_clock_ms();
}

static void begin_lease(int64_t from, struct standing voters)
{
    pthread_mutex_lock(&lease.mutex);
    lease.from = from;
    lease.voters = voters;
    pthread_mutex_unlock(&lease.mutex);
}

void lease_note_election(void)
{
    begin_lease(lease_clock_ms(), replication_standing());
}

static int64_t trusted_ms(const struct store *store)
{
    return store->options.replication->lease_ms * TRUSTED_PERCENT / 100;
}

/* One of two members cannot be elected without the other's vote, so the master needs no grant. */
static bool can_be_outvoted(const struct standing *standing)
{
    return standing->count > 1;
}

void lease_judge(const struct store *store, const struct standing *standing)
{
    size_t connected = 0;
    bool returned = false;

    pthread_mutex_lock(&lease.mutex);
    bool lapsed = lease_clock_ms() >= lease.from + trusted_ms(store);
    for (size_t i = 0; i < lease.voters.count; i++)
        returned |= lease.connected_at[(unsigned)lease.voters.peers[i].id % ID_SLOTS] > lease.from;
    pthread_mutex_unlock(&lease.mutex);
    for (size_t i = 0; i < standing->count; i++)
        connected += standing->peers[i].connected;
    if (!lapsed || !can_be_outvoted(standing))
        return;
    if (connected < (standing->count + 1) / 2)
        store->options.replication->step_down("it is cut off from the majority");
    if (returned)
        store->options.replication->step_down("its lease ran out, and there may have been an election");
}

static DBT the_key(void)
{
    return (DBT){.data = (void *)"lease", .size = sizeof "lease" - 1};
}

/* Returns when it began to commit. */
static int64_t beat(const struct store *store)
{
    DB_TXN *transaction;
    DBT key = the_key();

    replicated_begin(store, &transaction, 0);
    int64_t now = lease_clock_ms();
    store_check(store,
                replicated_write(lease.file, transaction, &key, &(DBT){.data = &now, .size = sizeof now}),
                "renew its lease");
    store_check(store, transaction->commit(transaction, 0), "renew its lease");
    return now;
}

/* A read that heeds the lease succeeds only if a majority has the latest commit, and has granted for it. */
static bool is_granted(const struct store *store)
{
    DB_TXN *transaction;
    DBC *cursor;
    DBT key = the_key();

    replicated_begin(store, &transaction, 0);
    store_check(store, lease.file->cursor(lease.file, transaction, &cursor, 0), "check its lease");
    int status = cursor->get(cursor, &key, &(DBT){.flags = DB_DBT_PARTIAL | DB_DBT_USERMEM}, DB_SET);
    store_check(store, status == DB_REP_LEASE_EXPIRED ? 0 : status, "check its lease");
    store_check(store, cursor->close(cursor), "check its lease");
    store_check(store, transaction->commit(transaction, 0), "check its lease");
    return status == 0;
}

static void *renew(void *data)
{
    const struct store *store = data;
    int pause_ms = store->options.replication->lease_ms / ROUNDS_A_LEASE;
    bool needs_grant = false;

    for (;;) {
        uint64_t round = ++lease.begun;
        int64_t from = lease_clock_ms();
        struct standing standing = replication_look(store);

        /* When a group shrinks to two, the replica must hear of that before it can be done without. */
        needs_grant |= can_be_outvoted(&standing);
        if (needs_grant) {
            int64_t committed_at = lease.committed_at;
            from = from - committed_at < pause_ms / 2 ? committed_at : beat(store);
            if (!is_granted(store))
                continue;
            lease_judge(store, &standing);
        }
        needs_grant = can_be_outvoted(&standing);
        begin_lease(from, standing);
        lease.until = from + trusted_ms(store);
        lease.won = round;
        eventfd_write(store->options.replication->bell, 1);

        int64_t rest_ms = from + pause_ms - lease_clock_ms();
        poll(NULL, 0, rest_ms > 0 ? (int)rest_ms : 0);
    }
    return NULL;
}

void lease_start(struct store *store)
{
    DB_TXN *transaction;
    pthread_t thread;

    replicated_begin(store, &transaction, 0);
    store_check(store, store_open_tree(store, transaction, FILE_LEASE, true, &lease.file),
                "open " FILE_LEASE);
    store_check(store, transaction->commit(transaction, 0), "open " FILE_LEASE);
    beat(store);
    if ((errno = thread_start_masked(&thread, renew, store)) != 0)
        log_fatal("cannot start a thread: %s", strerror(errno));
    pthread_detach(thread);
}

/* Without a quorum a commit still returns 0, and only an event tells. A later grant then stands for it. */
void lease_await_quorum(void)
{
    uint64_t needed = unacknowledged ? lease.begun + 1 : 0;

    if (commit_began > lease.committed_at)
        lease.committed_at = commit_began;
    while (lease.won < needed || lease_clock_ms() >= lease.until)
        poll(NULL, 0, 2);
}
