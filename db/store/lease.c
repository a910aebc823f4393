/*
 * The master's lease. A replica that stores a commit grants one: for that long it joins no election. Berkeley
 * DB can say that a majority has granted for the latest commit, but not for how long, and may sleep 50 ms in
 * saying so. So a thread asks, and the lease is reckoned from when that commit began. With no commits to go
 * by, the thread makes its own, in a file of its own.
 *
 * Nothing is acknowledged or read while the lease has lapsed. A lapse alone is not the end, since a replica
 * may only be slow. But a member that has voted comes back on a new connection, and might still take commits
 * that the winner lacks. So a master steps down if a member connects during a lapse, or too few are left.
 */
#include <poll.h>
#include <sys/eventfd.h>
#include <time.h>

#include "db/store/environment.h"
#include "db/wire/shared.h"

enum {
    ROUNDS_A_LEASE = 5,
    TRUSTED_PERCENT = 90, /* of the lease, for clocks that run at different rates */
    ID_SLOTS = 64,
    FIRST_NAP_NS = 20000,
    LONGEST_NAP_NS = 2000000
};

/* NOLINTNEXTLINE(bugprone-reserved-identifier, cert-dcl37-c, cert-dcl51-cpp): Berkeley DB's, not in db.h */
int __rep_lease_check(ENV *environment, int may_sleep);

static struct {
    DB *file;
    _Atomic int64_t until;
    _Atomic int64_t committed_at;           /* when the latest batch began to commit */
    _Atomic int64_t connected_at[ID_SLOTS]; /* by a member's id */
    _Atomic uint64_t begun;                 /* rounds of renewal */
    _Atomic uint64_t won;                   /* the last that succeeded */
    _Atomic uint32_t first_log;             /* no election can make a member need an earlier file */

    pthread_mutex_t mutex; /* guards the next two */
    int64_t from;          /* when the lease began; before the first, the election */
    struct group_status voters;
} lease = {.mutex = PTHREAD_MUTEX_INITIALIZER};

static _Thread_local int64_t commit_began;

int64_t replication_lease(void)
{
    return lease.until;
}

void lease_note_commit(void)
{
    commit_began = lease_clock_ms();
}

uint32_t lease_first_log(void)
{
    return lease.first_log;
}

void lease_note_first_log(uint32_t number)
{
    lease.first_log = number;
}

void lease_note_connection(int id)
{
    lease.connected_at[(unsigned)id % ID_SLOTS] = lease_clock_ms();
}

static void begin_lease(int64_t from, struct group_status voters)
{
    pthread_mutex_lock(&lease.mutex);
    lease.from = from;
    lease.voters = voters;
    pthread_mutex_unlock(&lease.mutex);
}

void lease_note_election(void)
{
    begin_lease(lease_clock_ms(), replication_status());
}

static int64_t trusted_ms(const struct store *store)
{
    return store->options.replication->lease_ms * TRUSTED_PERCENT / 100;
}

/* One of two members cannot be elected without the other's vote, so the master needs no grant. */
static bool can_be_outvoted(size_t others)
{
    return others > 1;
}

void lease_judge(const struct store *store, const struct group_status *membership)
{
    size_t connected = 0;
    bool returned = false;

    pthread_mutex_lock(&lease.mutex);
    bool lapsed = lease_clock_ms() >= lease.from + trusted_ms(store);
    for (size_t i = 0; i < lease.voters.count; i++)
        returned |= lease.connected_at[(unsigned)lease.voters.peers[i].id % ID_SLOTS] > lease.from;
    pthread_mutex_unlock(&lease.mutex);
    for (size_t i = 0; i < membership->count; i++)
        connected += membership->peers[i].connected;
    if (!lapsed || !can_be_outvoted(membership->count))
        return;
    if (connected < (membership->count + 1) / 2)
        store->options.replication->step_down("it is cut off from the majority");
    if (returned)
        store->options.replication->step_down("its lease ran out, and there may have been an election");
}

DBT lease_key(void)
{
    return (DBT){.data = (void *)"log", .size = sizeof "log" - 1};
}

/* Returns when it began to commit. */
static int64_t beat(const struct store *store)
{
    uint8_t bytes[VARINT_LIMIT];
    struct buffer value = {.data = bytes, .capacity = sizeof bytes};
    DB_TXN *transaction;
    DBT key = lease_key();

    write_varint(&value, lease.first_log);
    replicated_begin(store, &transaction, 0);
    int64_t now = lease_clock_ms();
    DBT record = {.data = bytes, .size = (uint32_t)value.size};
    store_check(store, replicated_write(lease.file, transaction, &key, &record), "renew its lease");
    store_check(store, transaction->commit(transaction, 0), "renew its lease");
    return now;
}

/*
 * Whether a majority has the latest commit, and has granted the lease for it. Berkeley DB tells that by
 * failing a read with DB_REP_LEASE_EXPIRED.
 */
static bool is_granted(const struct store *store)
{
    DB_TXN *transaction;
    DBC *cursor;
    DBT key = lease_key();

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
        struct group_status membership = replication_look(store);

        /*
         * When a group shrinks to two, one more grant is needed, to prove that the replica has learnt of it.
         */
        needs_grant |= can_be_outvoted(membership.count);
        if (needs_grant) {
            int64_t committed_at = lease.committed_at;
            from = from - committed_at < pause_ms / 2 ? committed_at : beat(store);
            if (!is_granted(store))
                continue;
            lease_judge(store, &membership);
        }
        needs_grant = can_be_outvoted(membership.count);
        begin_lease(from, membership);
        lease.until = from + trusted_ms(store);
        lease.won = round;
        eventfd_write(store->options.replication->change_fd, 1);

        int64_t rest_ms = from + pause_ms - lease_clock_ms();
        poll(NULL, 0, rest_ms > 0 ? (int)rest_ms : 0);
    }
    return NULL;
}

void lease_start(struct store *store)
{
    DB_TXN *transaction;

    replicated_begin(store, &transaction, 0);
    store_check(store, store_open_tree(store, transaction, FILE_LEASE, true, &lease.file),
                "open " FILE_LEASE);
    store_check(store, transaction->commit(transaction, 0), "open " FILE_LEASE);
    beat(store);
    replication_spawn(renew, store);
}

/* As is_granted, but without waiting. The transaction keeps members from coming or going meanwhile. */
static bool has_quorum(const struct store *store)
{
    DB_TXN *transaction;
    uint32_t members;

    replicated_begin(store, &transaction, 0);
    store_check(store, store->environment->rep_get_nsites(store->environment, &members), "count members");
    bool has = !can_be_outvoted(members - 1) || __rep_lease_check(store->environment->env, 0) == 0;
    store_check(store, transaction->commit(transaction, 0), "check its lease");
    return has;
}

/*
 * Only grants prove a quorum. A commit returns 0 without one, and the event that should tell is left out
 * while a change of members begins.
 */
void lease_await_quorum(const struct store *store)
{
    uint64_t round = lease.begun + 1;

    if (commit_began > lease.committed_at)
        lease.committed_at = commit_began;
    for (long nap = FIRST_NAP_NS;
         !((lease.won >= round || has_quorum(store)) && lease_clock_ms() < lease.until);
         nap = nap < LONGEST_NAP_NS ? nap + nap / 4 : nap)
        nanosleep(&(struct timespec){.tv_nsec = nap}, NULL);
}

/*
 * Elections compare commits, so a checkpoint survives any election once a majority has a later commit. That
 * is the first commit here. The second tells the replicas which log files they may remove.
 */
void lease_give_up_logs(struct store *store, uint32_t first_needed)
{
    if (first_needed > lease.first_log) {
        beat(store);
        store_flush(store);
        lease.first_log = first_needed;
        beat(store);
    }
}
