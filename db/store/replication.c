/* Configures and starts the Replication Manager, and follows its events. */
#include "db/store/replication.h"

#include <dirent.h>
#include <errno.h>
#include <fcntl.h>
#include <netinet/tcp.h>
#include <poll.h>
#include <stdlib.h>
#include <sys/eventfd.h>
#include <unistd.h>

#include "db/core/log.h"
#include "db/core/thread.h"
#include "db/store/environment.h"
#include "db/store/ticker.h"
#include "db/wire/codec.h"

enum {
    MESSAGE_THREADS = 3, /* the least that it takes with leases */
    WATCH_MS = 50,
    FASTEST_CLOCK_PERCENT = 102,
    SOONEST_REQUEST_US = 10000, /* for log records that are missing */
    LATEST_REQUEST_US = 500000,
    QUICK_ELECTIONS = 2,
    QUICK_RETRY_PERCENT = 20, /* of the lease */
    SLOW_RETRY_PERCENT = 150,
    SILENT_LEASES = 2 /* after which a connection that takes no bytes is dropped */
};

/* Events carry no context, and a process has one store. */
static struct {
    const struct replication_options *options;
    pthread_mutex_t mutex; /* guards membership */
    struct group_status membership;
    atomic_bool elected;
    atomic_bool caught_up;
    atomic_bool removed;
    atomic_int failed_elections; /* since there was a master */
    bool started;
    DB *meta; /* a replica's handles */
    DB *lease;
} group = {.mutex = PTHREAD_MUTEX_INITIALIZER};

/*
 * Berkeley DB never sets TCP_NODELAY, which costs 40 ms a commit, and does not expose its sockets. They are
 * recognised as the only descriptors of this process without FD_CLOEXEC.
 */
static void tune_sockets(void)
{
    DIR *folder = opendir("/proc/self/fd");
    unsigned silence_ms = SILENT_LEASES * (unsigned)group.options->lease_ms;

    if (folder == NULL)
        return;
    /* cppcheck-suppress readdirCalled ; no other thread has this stream */
    for (const struct dirent *entry; (entry = readdir(folder)) != NULL;) {
        int fd = (int)strtol(entry->d_name, NULL, 10);
        if (fd > STDERR_FILENO && fcntl(fd, F_GETFD) == 0 &&
            setsockopt(fd, IPPROTO_TCP, TCP_NODELAY, &(int){1}, sizeof(int)) == 0)
            setsockopt(fd, IPPROTO_TCP, TCP_USER_TIMEOUT, &silence_ms, sizeof silence_ms);
    }
    closedir(folder);
}

/* Berkeley DB may hold its mutexes here, so this must not call it. */
static void on_event(DB_ENV *environment, uint32_t event, void *detail)
{
    (void)environment;
    switch (event) {
    case DB_EVENT_REP_CONNECT_ESTD:
        lease_note_connection(*(const int *)detail);
        tune_sockets();
        return;
    case DB_EVENT_REP_ELECTION_FAILED:
        group.failed_elections++;
        return;
    case DB_EVENT_REP_MASTER:
        lease_note_election();
        group.elected = true;
        break;
    case DB_EVENT_REP_CLIENT:
    case DB_EVENT_REP_DUPMASTER:
        if (group.elected)
            group.options->step_down("another member has been elected");
        return;
    case DB_EVENT_REP_MASTER_FAILURE:
        log_warning("lost the master");
        group.caught_up = false;
        break;
    case DB_EVENT_REP_NEWMASTER:
        group.failed_elections = 0;
        group.caught_up = false;
        break;
    case DB_EVENT_REP_INIT_DONE:
        log_info("copied the whole repository from the master");
        return;
    case DB_EVENT_REP_STARTUPDONE:
        log_info("this replica has caught up with the master");
        group.caught_up = true;
        break;
    case DB_EVENT_REP_LOCAL_SITE_REMOVED:
        group.removed = true;
        break;
    case DB_EVENT_PANIC:
        log_fatal("replication has failed: %s", db_strerror(*(const int *)detail));
    default:
        return;
    }
    eventfd_write(group.options->change_fd, 1);
}

/* Berkeley DB reports as errors many things that are ordinary in a group, some of them many times a second.
 */
static void log_unless_routine(const DB_ENV *environment, const char *prefix, const char *message)
{
    static const char *const routine[] = {
        "BDB3509", "BDB3504", /* locked out for a moment */
        "BDB3534",            /* too few votes */
        "BDB0580",            /* a handle from before a rollback */
        "BDB0004", "BDB0641", /* a file in the data folder is not one of its own, and so is not copied */
    };

    (void)environment, (void)prefix;
    for (size_t i = 0; i < sizeof routine / sizeof *routine; i++) {
        if (strstr(message, routine[i]) != NULL)
            return;
    }
    log_warning("Berkeley DB: %s", message);
}

static void configure_site(const struct store *store, const struct address *address, uint32_t part)
{
    DB_SITE *site;

    store_check(store,
                store->environment->repmgr_site(store->environment, address->host, address->port, &site, 0),
                "name a member");
    store_check(store, site->set_config(site, part, 1), "name a member");
    store_check(store, site->close(site), "name a member");
}

void replication_configure(struct store *store)
{
    /* In hundredths of the lease. lease.c needs a replica to drop a silent master before its grant ends. */
    static const struct {
        int which;
        unsigned percent;
    } timeouts[] = {{DB_REP_LEASE_TIMEOUT, 100},   {DB_REP_HEARTBEAT_MONITOR, 70},
                    {DB_REP_HEARTBEAT_SEND, 15},   {DB_REP_ACK_TIMEOUT, 50},
                    {DB_REP_ELECTION_TIMEOUT, 30}, {DB_REP_ELECTION_RETRY, QUICK_RETRY_PERCENT},
                    {DB_REP_CONNECTION_RETRY, 20}, {DB_REP_CHECKPOINT_DELAY, 30}};
    /* Without NOWAIT, a call that meets a change of members sleeps for five seconds. */
    static const uint32_t features[] = {DB_REP_CONF_LEASE, DB_REP_CONF_BULK, DB_REP_CONF_NOWAIT,
                                        DB_REPMGR_CONF_2SITE_STRICT};
    DB_ENV *environment = store->environment;
    int status = 0;

    group.options = store->options.replication;
    environment->set_errcall(environment, log_unless_routine);
    for (size_t i = 0; status == 0 && i < sizeof timeouts / sizeof *timeouts; i++)
        status = environment->rep_set_timeout(environment, timeouts[i].which,
                                              (unsigned)group.options->lease_ms * 10 * timeouts[i].percent);
    for (size_t i = 0; status == 0 && i < sizeof features / sizeof *features; i++)
        status = environment->rep_set_config(environment, features[i], 1);
    store_check(store, status, "configure replication");
    store_check(store, environment->set_event_notify(environment, on_event), "follow replication");
    store_check(store, environment->set_verbose(environment, DB_VERB_REP_SYSTEM, 0), "quieten replication");
    store_check(store, environment->set_lk_detect(environment, DB_LOCK_MINWRITE), "detect deadlocks");
    store_check(store, environment->rep_set_clockskew(environment, FASTEST_CLOCK_PERCENT, 100),
                "allow for clocks");
    store_check(store, environment->rep_set_request(environment, SOONEST_REQUEST_US, LATEST_REQUEST_US),
                "pace its requests");
    store_check(store, environment->repmgr_set_ack_policy(environment, DB_REPMGR_ACKS_QUORUM),
                "ask for a quorum");
    configure_site(store, &group.options->self, DB_LOCAL_SITE);
    if (group.options->founds) {
        /* A repository that was restored, or has left a group, may still list that group's members. */
        unlinkat(store->folder, FILE_GROUP, 0);
        configure_site(store, &group.options->self, DB_GROUP_CREATOR);
    }
}

struct group_status replication_look(const struct store *store)
{
    struct group_status membership = {0};
    DB_REPMGR_SITE *sites = NULL;
    unsigned count = 0;

    store_check(store, store->environment->repmgr_site_list(store->environment, &count, &sites),
                "list members");
    for (; membership.count < count && membership.count < MEMBER_LIMIT; membership.count++) {
        const DB_REPMGR_SITE *site = &sites[membership.count];
        struct peer *peer = &membership.peers[membership.count];
        address_make(&peer->address, site->host, site->port);
        peer->id = site->eid;
        peer->connected = site->status == DB_REPMGR_CONNECTED;
    }
    free(sites);
    pthread_mutex_lock(&group.mutex);
    group.membership = membership;
    pthread_mutex_unlock(&group.mutex);
    return membership;
}

struct group_status replication_status(void)
{
    pthread_mutex_lock(&group.mutex);
    struct group_status membership = group.membership;
    pthread_mutex_unlock(&group.mutex);
    membership.elected = group.elected;
    membership.caught_up = group.caught_up;
    membership.failed_elections = group.failed_elections;
    membership.removed = group.removed;
    return membership;
}

/*
 * Slows the retries of elections after a few failures. A member that has just started may vote only after a
 * whole lease with no new election, so quick retries by another would keep it from ever voting.
 */
static void pace_elections(const struct store *store)
{
    unsigned percent = group.failed_elections < QUICK_ELECTIONS ? QUICK_RETRY_PERCENT : SLOW_RETRY_PERCENT;

    store_check(store,
                store->environment->rep_set_timeout(store->environment, DB_REP_ELECTION_RETRY,
                                                    (unsigned)group.options->lease_ms * 10 * percent),
                "pace elections");
}

/* On a thread of its own, because every other may be waiting for a quorum that will not come. */
static void *watch_group(void *data)
{
    const struct store *store = data;

    for (;;) {
        struct group_status membership = replication_look(store);
        if (group.elected)
            lease_judge(store, &membership);
        else
            pace_elections(store);
        poll(NULL, 0, WATCH_MS);
    }
    return NULL;
}

void replication_spawn(void *(*body)(void *data), void *data)
{
    pthread_t thread;

    if ((errno = thread_start_masked(&thread, body, data)) != 0)
        log_fatal("cannot start a thread: %s", strerror(errno));
    pthread_detach(thread);
}

bool replication_start(struct store *store, const struct address *helpers, size_t count)
{
    for (size_t i = 0; i < count; i++)
        configure_site(store, &helpers[i], DB_BOOTSTRAP_HELPER);

    int status = store->environment->repmgr_start(store->environment, MESSAGE_THREADS, DB_REP_ELECTION);
    if (status == DB_REP_UNAVAIL)
        return false;
    store_check(store, status, "start replication");
    ballot_watch(store);
    group.started = true;
    replication_look(store);
    checkpoints_start(store);
    replication_spawn(watch_group, store);
    return true;
}

static void close_peeked(DB **handle)
{
    if (*handle != NULL)
        (*handle)->close(*handle, DB_NOSYNC);
    *handle = NULL;
}

static int open_peeked(const struct store *store, DB_TXN *transaction, const char *file, DB **handle)
{
    store_check(store, db_create(handle, store->environment, 0), "start");
    return (*handle)->open(*handle, transaction, file, NULL, DB_BTREE, DB_RDONLY, 0);
}

static uint64_t peek(const struct store *store, const char *file, DB **handle, DBT key)
{
    DB_ENV *environment = store->environment;
    uint8_t bytes[VARINT_LIMIT];
    DBT value = {.data = bytes, .ulen = sizeof bytes, .flags = DB_DBT_USERMEM};
    DB_TXN *transaction;

    if (faccessat(store->folder, file, F_OK, 0) != 0 ||
        environment->txn_begin(environment, NULL, &transaction, DB_IGNORE_LEASE) != 0)
        return 0;

    int opened = *handle != NULL ? 0 : open_peeked(store, transaction, file, handle);
    int status = opened != 0 ? opened : (*handle)->get(*handle, transaction, &key, &value, DB_IGNORE_LEASE);
    if (transaction->commit(transaction, 0) != 0 || opened != 0 || status == DB_REP_HANDLE_DEAD)
        close_peeked(handle);
    /* A replica shows a commit before it has flushed it. */
    if (status != 0 || environment->log_flush(environment, NULL) != 0)
        return 0;
    return read_varint(&(struct reader){bytes, value.size, false});
}

uint64_t replication_peek(struct store *store, struct slice key)
{
    return peek(store, tree_files[TREE_META], &group.meta,
                (DBT){.data = (void *)key.data, .size = (uint32_t)key.size});
}

void replication_follow(struct store *store)
{
    lease_note_first_log((uint32_t)peek(store, FILE_LEASE, &group.lease, lease_key()));
}

void replication_lead(struct store *store)
{
    DB_TXN *transaction;

    close_peeked(&group.meta);
    close_peeked(&group.lease);
    /* The checkpoint thread must not meet a tree that is half open. */
    TALLOC_FREE(store->checkpointer);
    replicated_begin(store, &transaction, 0);
    for (int tree = 0; tree < TREE_COUNT; tree++)
        store_check(store, store_open_tree(store, transaction, tree_files[tree], false, &store->trees[tree]),
                    "open its trees");
    store_check(store, transaction->commit(transaction, 0), "open its trees");
    store_use_trees(store);
    lease_start(store);
}

struct removal {
    DB_ENV *environment;
    struct address member;
};

static void *remove_member(void *data)
{
    struct removal *removal = data;
    const struct address *member = &removal->member;
    DB_SITE *site;
    int status =
        removal->environment->repmgr_site(removal->environment, member->host, member->port, &site, 0);

    if (status == 0)
        status = site->remove(site);
    if (status != 0)
        log_warning("cannot remove the member %s: %s", member->text, db_strerror(status));
    free(removal);
    return NULL;
}

/* Berkeley DB waits for the master's answer without a limit, even if the master is frozen. */
void replication_remove(struct store *store, const struct address *member)
{
    struct removal *removal = must_malloc(sizeof *removal);

    *removal = (struct removal){store->environment, *member};
    replication_spawn(remove_member, removal);
}

void replication_finish(struct store *store)
{
    if (group.started)
        checkpoints_stop(store);
}
