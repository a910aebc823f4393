/* The store on Berkeley DB: its environment, its trees, and the thread that checkpoints them. */
#include "db/store/store.h"

#include <db.h>
#include <errno.h>
#include <pthread.h>
#include <sched.h>
#include <stdatomic.h>
#include <time.h>

#include "db/core/log.h"

enum {
    PAGE_SIZE = 4096,
    LOG_FILE_SIZE = 8 << 20,
    LOG_BUFFER_SIZE = 1 << 20,
    CHECKPOINT_KILOBYTES = 32 << 10,
    CHECKPOINT_MINUTES = 1,
    CLEAN_PERCENT = 20,
    /* A transaction holds a lock, and each lock a mutex, for every page it touches. Both are made on demand.
     */
    MUTEX_LIMIT = 16 << 20
};

static const char *const tree_files[TREE_COUNT] = {"records.db", "history.db", "meta.db"};

struct store {
    DB_ENV *environment;
    DB *trees[TREE_COUNT];
    pthread_mutex_t writing; /* held from begin to commit */
    pthread_mutex_t access;  /* held for each call on a tree, and guards the next two */
    DB_TXN *transaction;
    DBC *cursors[TREE_COUNT];
    atomic_int readers_waiting;

    pthread_t checkpointer;
    bool checkpointing;
    pthread_mutex_t closing_mutex;
    pthread_cond_t closing_changed;
    bool closing;
};

static void check(int status, const char *doing)
{
    if (status != 0)
        log_fatal("the store cannot %s: %s", doing, db_strerror(status));
}

static void log_detail(const DB_ENV *environment, const char *prefix, const char *message)
{
    (void)environment, (void)prefix;
    log_error("Berkeley DB: %s", message);
}

static void checkpoint(const struct store *store, uint32_t kilobytes, uint32_t minutes)
{
    DB_ENV *environment = store->environment;

    check(environment->txn_checkpoint(environment, kilobytes, minutes, 0), "checkpoint");
    check(environment->log_archive(environment, NULL, DB_ARCH_REMOVE), "remove old log files");
}

static bool wait_a_second(struct store *store)
{
    struct timespec until;

    clock_gettime(CLOCK_MONOTONIC, &until);
    until.tv_sec++;
    pthread_mutex_lock(&store->closing_mutex);
    if (!store->closing)
        pthread_cond_clockwait(&store->closing_changed, &store->closing_mutex, CLOCK_MONOTONIC, &until);
    bool open = !store->closing;
    pthread_mutex_unlock(&store->closing_mutex);
    return open;
}

/* On its own thread, because a checkpoint in line stalls commits for hundreds of milliseconds. */
static void *checkpoint_until_closed(void *data)
{
    struct store *store = data;

    while (wait_a_second(store)) {
        int written;
        check(store->environment->memp_trickle(store->environment, CLEAN_PERCENT, &written), "write pages");
        checkpoint(store, CHECKPOINT_KILOBYTES, CHECKPOINT_MINUTES);
    }
    return NULL;
}

static int close_store(struct store *store)
{
    if (store->checkpointing) {
        pthread_mutex_lock(&store->closing_mutex);
        store->closing = true;
        pthread_cond_signal(&store->closing_changed);
        pthread_mutex_unlock(&store->closing_mutex);
        pthread_join(store->checkpointer, NULL);
        checkpoint(store, 0, 0);
    }
    for (int tree = 0; tree < TREE_COUNT; tree++) {
        if (store->trees[tree] != NULL)
            store->trees[tree]->close(store->trees[tree], 0);
    }
    if (store->environment != NULL)
        store->environment->close(store->environment, 0);
    return 0;
}

static int open_environment(struct store *store, const char *folder, size_t cache_size)
{
    check(db_env_create(&store->environment, 0), "start");

    DB_ENV *environment = store->environment;
    environment->set_errcall(environment, log_detail);
    check(environment->set_cachesize(environment, (uint32_t)(cache_size >> 30), cache_size & ((1U << 30) - 1),
                                     1),
          "size its cache");
    check(environment->set_lg_max(environment, LOG_FILE_SIZE), "size its log files");
    check(environment->set_lg_bsize(environment, LOG_BUFFER_SIZE), "size its log buffer");
    check(environment->mutex_set_max(environment, MUTEX_LIMIT), "size its mutexes");
    /* A log file that is already its full size needs no metadata flushed with each commit. */
    check(environment->log_set_config(environment, DB_LOG_ZERO, 1), "configure its log");
    /* Private, because a process that dies inside a shared environment leaves the others stuck. */
    return environment->open(environment, folder,
                             DB_CREATE | DB_RECOVER | DB_PRIVATE | DB_THREAD | DB_INIT_TXN | DB_INIT_LOG |
                                 DB_INIT_MPOOL | DB_INIT_LOCK,
                             0600);
}

static int open_tree(struct store *store, enum tree tree, bool create)
{
    check(db_create(&store->trees[tree], store->environment, 0), "start");

    DB *handle = store->trees[tree];
    check(handle->set_flags(handle, DB_CHKSUM), "turn on checksums");
    check(handle->set_pagesize(handle, PAGE_SIZE), "size its pages");
    return handle->open(handle, NULL, tree_files[tree], NULL, DB_BTREE,
                        DB_AUTO_COMMIT | DB_THREAD | (create ? DB_CREATE : 0), 0600);
}

struct store *store_open(TALLOC_CTX *owner, const char *folder, size_t cache_size, bool create, char **error)
{
    struct store *store = must(talloc(owner, struct store));
    const char *part = "";

    *store = (struct store){.writing = PTHREAD_MUTEX_INITIALIZER,
                            .access = PTHREAD_MUTEX_INITIALIZER,
                            .closing_mutex = PTHREAD_MUTEX_INITIALIZER,
                            .closing_changed = PTHREAD_COND_INITIALIZER};
    talloc_set_destructor(store, close_store);

    int status = open_environment(store, folder, cache_size);
    for (int tree = 0; tree < TREE_COUNT && status == 0; tree++) {
        part = tree_files[tree];
        status = open_tree(store, tree, create);
    }
    if (status != 0) {
        *error = must(talloc_asprintf(owner, "cannot open %s/%s: %s", folder, part, db_strerror(status)));
        talloc_free(store);
        return NULL;
    }
    check(pthread_create(&store->checkpointer, NULL, checkpoint_until_closed, store), "start a thread");
    store->checkpointing = true;
    return store;
}

static void lock_for_write(struct store *store)
{
    /* Mutexes are not fair, and a long batch would otherwise keep the stone's loop from reading. */
    while (atomic_load_explicit(&store->readers_waiting, memory_order_relaxed) > 0)
        sched_yield();
    pthread_mutex_lock(&store->access);
}

static void begin_transaction(struct store *store)
{
    lock_for_write(store);
    check(store->environment->txn_begin(store->environment, NULL, &store->transaction, DB_TXN_NOSYNC),
          "begin");
    pthread_mutex_unlock(&store->access);
}

void store_begin(struct store *store)
{
    pthread_mutex_lock(&store->writing);
    begin_transaction(store);
}

bool store_try_begin(struct store *store)
{
    if (pthread_mutex_trylock(&store->writing) != 0)
        return false;
    begin_transaction(store);
    return true;
}

static DBT thing(struct slice bytes)
{
    return (DBT){.data = (void *)bytes.data, .size = (uint32_t)bytes.size};
}

void store_put(struct store *store, enum tree tree, struct slice key, struct slice value)
{
    DBT key_thing = thing(key);
    DBT value_thing = thing(value);

    lock_for_write(store);
    check(store->trees[tree]->put(store->trees[tree], store->transaction, &key_thing, &value_thing, 0),
          "write");
    pthread_mutex_unlock(&store->access);
}

void store_delete(struct store *store, enum tree tree, struct slice key)
{
    DBT key_thing = thing(key);

    lock_for_write(store);
    int status = store->trees[tree]->del(store->trees[tree], store->transaction, &key_thing, 0);
    check(status == DB_NOTFOUND ? 0 : status, "delete");
    pthread_mutex_unlock(&store->access);
}

void store_commit(struct store *store)
{
    lock_for_write(store);
    check(store->transaction->commit(store->transaction, 0), "commit");
    store->transaction = NULL;
    pthread_mutex_unlock(&store->access);
    pthread_mutex_unlock(&store->writing);
}

void store_flush(struct store *store)
{
    check(store->environment->log_flush(store->environment, NULL), "flush its log");
}

void store_read_begin(struct store *store)
{
    atomic_fetch_add_explicit(&store->readers_waiting, 1, memory_order_relaxed);
    pthread_mutex_lock(&store->access);
    atomic_fetch_sub_explicit(&store->readers_waiting, 1, memory_order_relaxed);
}

void store_read_end(struct store *store)
{
    for (int tree = 0; tree < TREE_COUNT; tree++) {
        if (store->cursors[tree] != NULL)
            check(store->cursors[tree]->close(store->cursors[tree]), "end a read");
        store->cursors[tree] = NULL;
    }
    pthread_mutex_unlock(&store->access);
}

static bool move(struct store *store, enum tree tree, uint32_t how, struct slice to, struct store_item *item)
{
    DBT key = thing(to);
    DBT value = {.flags = how == DB_CURRENT ? 0 : DB_DBT_PARTIAL, .dlen = STORE_SMALL_VALUE};

    if (store->cursors[tree] == NULL)
        check(store->trees[tree]->cursor(store->trees[tree], store->transaction, &store->cursors[tree], 0),
              "read");

    int status = store->cursors[tree]->get(store->cursors[tree], &key, &value, how);
    if (status == DB_NOTFOUND)
        return false;
    check(status, "read");
    *item = (struct store_item){
        {key.data, key.size}, {value.data, value.size}, how != DB_CURRENT && value.size == STORE_SMALL_VALUE};
    return true;
}

bool store_find(struct store *store, enum tree tree, struct slice key, struct store_item *item)
{
    return move(store, tree, DB_SET, key, item);
}

bool store_seek(struct store *store, enum tree tree, struct slice key, bool reverse, struct store_item *item)
{
    bool found = move(store, tree, DB_SET_RANGE, key, item);

    return reverse ? move(store, tree, found ? DB_PREV : DB_LAST, (struct slice){0}, item) : found;
}

bool store_step(struct store *store, enum tree tree, bool reverse, struct store_item *item)
{
    return move(store, tree, reverse ? DB_PREV : DB_NEXT, (struct slice){0}, item);
}

void store_complete(struct store *store, enum tree tree, struct store_item *item)
{
    if (item->large && !move(store, tree, DB_CURRENT, (struct slice){0}, item))
        check(DB_NOTFOUND, "read");
}
