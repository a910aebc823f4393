/* The store on Berkeley DB: opening its environment, and reading and writing its trees. */
#include <errno.h>
#include <fcntl.h>
#include <sched.h>
#include <stdlib.h>
#include <unistd.h>

#include "db/core/log.h"
#include "db/store/environment.h"
#include "db/store/flush.h"

enum {
    LOG_BUFFER_SIZE = 1 << 20,
    /*
     * In a group, a transaction holds a lock, and each lock a mutex, for every page it touches. Both are made
     * on demand.
     */
    MUTEX_LIMIT = 16 << 20
};

const char *const tree_files[TREE_COUNT] = {TREE_FILES};

void store_check(const struct store *store, int status, const char *doing)
{
    if (is_damage(status)) {
        damage_mark(store);
        log_fatal("the store cannot %s: the repository is damaged. " DAMAGE_ADVICE, doing);
    }
    if (status == DB_REP_HANDLE_DEAD && store->options.replication != NULL)
        store->options.replication->step_down("another member has been elected");
    if (status != 0)
        log_fatal("the store cannot %s: %s", doing, db_strerror(status));
}

static void log_detail(const DB_ENV *environment, const char *prefix, const char *message)
{
    (void)environment, (void)prefix;
    if (!slow_page_met())
        log_error("Berkeley DB: %s", message);
}

static int close_store(struct store *store)
{
    if (store->checkpointer != NULL)
        checkpoints_stop(store);
    damage_watch(NULL);
    talloc_free(store->record_writer);
    for (int tree = 0; tree < TREE_COUNT; tree++) {
        if (store->trees[tree] != NULL)
            store->trees[tree]->close(store->trees[tree], 0);
    }
    if (store->environment != NULL)
        store->environment->close(store->environment, 0);
    if (store->folder >= 0)
        close(store->folder);
    return 0;
}

static void *must_realloc(void *memory, size_t size)
{
    return must(realloc(memory, size));
}

static int open_environment(struct store *store, const char *folder)
{
    size_t cache_size = store->options.cache_size;

    flush_take_over(store->folder);
    db_env_set_func_malloc(must_malloc);
    db_env_set_func_realloc(must_realloc);
    store_check(store, db_env_create(&store->environment, 0), "start");

    DB_ENV *environment = store->environment;
    environment->set_errcall(environment, log_detail);
    store_check(store,
                environment->set_cachesize(environment, (uint32_t)(cache_size >> 30),
                                           cache_size & ((1U << 30) - 1), 1),
                "size its cache");
    store_check(store, environment->set_lg_max(environment, LOG_FILE_SIZE), "size its log files");
    store_check(store, environment->set_lg_bsize(environment, LOG_BUFFER_SIZE), "size its log buffer");
    store_check(store, environment->mutex_set_max(environment, MUTEX_LIMIT), "size its mutexes");
    /* A log file that is already its full size needs no metadata flushed with each commit. */
    store_check(store, environment->log_set_config(environment, DB_LOG_ZERO, 1), "configure its log");
    if (store->options.replication != NULL)
        replication_configure(store);
    /*
     * Private, because a process that dies inside a shared environment leaves the others stuck. The access
     * mutex does the work of Berkeley DB's locks, which only replication insists on.
     */
    return environment->open(environment, folder,
                             (store->options.restoring ? DB_RECOVER_FATAL : DB_RECOVER) | DB_CREATE |
                                 DB_PRIVATE | DB_THREAD | DB_INIT_TXN | DB_INIT_LOG | DB_INIT_MPOOL |
                                 (store->options.replication != NULL ? DB_INIT_REP | DB_INIT_LOCK : 0),
                             0600);
}

/* The order is Berkeley DB's default one, which it finds a byte at a time. */
static int compare_keys(DB *tree, const DBT *a, const DBT *b)
{
    (void)tree;
    return bytes_compare((struct slice){a->data, a->size}, (struct slice){b->data, b->size});
}

/* How much of the second key tells it from the first. Inner pages would otherwise keep whole keys. */
static size_t telling_prefix(DB *tree, const DBT *a, const DBT *b)
{
    size_t shared =
        bundled_of((struct slice){b->data, b->size}, (struct slice){a->data, a->size}, (struct slice){0})
            .shared;

    (void)tree;
    return shared < b->size ? shared + 1 : b->size;
}

int store_open_tree(const struct store *store, DB_TXN *transaction, const char *file, bool create, DB **tree)
{
    store_check(store, db_create(tree, store->environment, 0), "start");

    DB *handle = *tree;
    store_check(store, handle->set_flags(handle, DB_CHKSUM), "turn on checksums");
    store_check(store, handle->set_pagesize(handle, DISK_PAGE_SIZE), "size its pages");
    store_check(store, handle->set_bt_compare(handle, compare_keys), "order its keys");
    store_check(store, handle->set_bt_prefix(handle, telling_prefix), "order its keys");
    return handle->open(handle, transaction, file, NULL, DB_BTREE,
                        (transaction == NULL ? DB_AUTO_COMMIT : 0) | DB_THREAD | (create ? DB_CREATE : 0),
                        0600);
}

static const char *advice_on(int status)
{
    if (status == ENOSPC || status == EDQUOT)
        return ". Make room on the disk: nothing is lost";
    if (status == ENOENT || status == EINVAL || status == DB_RUNRECOVERY || is_damage(status))
        return ". If the disk is not full, the repository is damaged. " DAMAGE_ADVICE;
    return "";
}

struct store *store_open(TALLOC_CTX *owner, const char *folder, const struct store_options *options,
                         bool create, char **error)
{
    struct store *store = must(talloc(owner, struct store));
    const char *part = "";

    *store = (struct store){.options = *options,
                            .folder = open(folder, O_RDONLY | O_DIRECTORY | O_CLOEXEC),
                            .writing = PTHREAD_MUTEX_INITIALIZER,
                            .access = PTHREAD_MUTEX_INITIALIZER};
    talloc_set_destructor(store, close_store);

    int status = store->folder < 0 ? errno : open_environment(store, folder);
    if (status == 0 && options->replication != NULL) {
        if (faccessat(store->folder, FILE_GROUP, F_OK, 0) == 0)
            ballot_become_replica(store);
        return store;
    }
    for (int tree = 0; tree < TREE_COUNT && status == 0; tree++) {
        part = tree_files[tree];
        status = store_open_tree(store, NULL, part, create || (options->only_meta && tree != TREE_META),
                                 &store->trees[tree]);
    }
    if (status != 0) {
        *error = must(talloc_asprintf(owner, "cannot open %s/%s: %s%s", folder, part, db_strerror(status),
                                      advice_on(status)));
        talloc_free(store);
        return NULL;
    }
    store_use_trees(store);
    return store;
}

void store_use_trees(struct store *store)
{
    damage_watch(store);
    store->shapes = shapes_load(store);
    store->record_writer = record_writer_new(store);
    store->packing = packing_new(store);
    checkpoints_start(store);
}

void store_lock_for_write(struct store *store)
{
    /* Mutexes are not fair, and a long batch would otherwise keep the stone's loop from reading. */
    while (atomic_load_explicit(&store->readers_waiting, memory_order_relaxed) > 0)
        sched_yield();
    pthread_mutex_lock(&store->access);
}

static void begin_transaction(struct store *store)
{
    store_lock_for_write(store);
    if (store->options.replication != NULL)
        replicated_begin(store, &store->transaction, 0);
    else
        store_check(
            store,
            store->environment->txn_begin(store->environment, NULL, &store->transaction, DB_TXN_NOSYNC),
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
    if (atomic_load(&store->resting) || pthread_mutex_trylock(&store->writing) != 0)
        return false;
    begin_transaction(store);
    return true;
}

void store_rest(struct store *store, bool resting)
{
    atomic_store(&store->resting, resting);
}

void store_put(struct store *store, enum tree tree, struct slice key, struct slice value)
{
    DBT key_thing = thing_of(key);
    DBT value_thing = thing_of(value);
    DB *handle = store->trees[tree];

    store_lock_for_write(store);
    store_check(store,
                store->options.replication != NULL
                    ? replicated_write(handle, store->transaction, &key_thing, &value_thing)
                    : handle->put(handle, store->transaction, &key_thing, &value_thing, 0),
                "write");
    pthread_mutex_unlock(&store->access);
}

void store_delete(struct store *store, enum tree tree, struct slice key)
{
    DBT key_thing = thing_of(key);
    DB *handle = store->trees[tree];

    store_lock_for_write(store);
    int status = store->options.replication != NULL
                     ? replicated_write(handle, store->transaction, &key_thing, NULL)
                     : handle->del(handle, store->transaction, &key_thing, 0);
    store_check(store, status == DB_NOTFOUND ? 0 : status, "delete");
    pthread_mutex_unlock(&store->access);
}

void store_commit(struct store *store)
{
    store_lock_for_write(store);

    DB_TXN *transaction = store->transaction;
    store->transaction = NULL;
    /* In a group a commit waits for the replicas, which need not keep other pages from being read. */
    if (store->options.replication != NULL) {
        pthread_mutex_unlock(&store->access);
        lease_note_commit();
    }
    store_check(store, transaction->commit(transaction, 0), "commit");
    if (store->options.replication == NULL)
        pthread_mutex_unlock(&store->access);
    pthread_mutex_unlock(&store->writing);
}

void store_flush(struct store *store)
{
    int status;

    do
        status = store->environment->log_flush(store->environment, NULL);
    while (is_locked_out(status));
    store_check(store, status, "flush its log");
    if (store->options.replication != NULL)
        lease_await_quorum(store);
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
            store_check(store, store->cursors[tree]->close(store->cursors[tree]), "end a read");
        store->cursors[tree] = NULL;
    }
    if (store->reading != NULL)
        store_check(store, store->reading->commit(store->reading, 0), "end a read");
    store->reading = NULL;
    pthread_mutex_unlock(&store->access);
}

DBC *store_cursor(struct store *store, enum tree tree)
{
    if (store->cursors[tree] != NULL)
        return store->cursors[tree];
    if (store->options.replication != NULL && store->transaction == NULL && store->reading == NULL)
        replicated_begin(store, &store->reading, DB_READ_COMMITTED);

    DB_TXN *transaction = store->transaction != NULL ? store->transaction : store->reading;
    store_check(store, store->trees[tree]->cursor(store->trees[tree], transaction, &store->cursors[tree], 0),
                "read");
    return store->cursors[tree];
}

bool store_move(struct store *store, enum tree tree, uint32_t how, struct slice to, struct store_item *item)
{
    DBT key = thing_of(to);
    DBT value = {.flags = how == DB_CURRENT ? 0 : DB_DBT_PARTIAL, .dlen = STORE_SMALL_VALUE};

    if (damage_met())
        return false;

    int status = damage_checked_get(store_cursor(store, tree), &key, &value, how | DB_IGNORE_LEASE);
    if (status == DB_NOTFOUND || (status != 0 && damage_excuses(status)))
        return false;
    store_check(store, status, "read");
    *item = (struct store_item){
        {key.data, key.size}, {value.data, value.size}, how != DB_CURRENT && value.size == STORE_SMALL_VALUE};
    return true;
}

bool store_find(struct store *store, enum tree tree, struct slice key, struct store_item *item)
{
    return tree == TREE_RECORDS ? bundles_find(store, key, item) : store_move(store, tree, DB_SET, key, item);
}

bool store_seek(struct store *store, enum tree tree, struct slice key, bool reverse, struct store_item *item)
{
    if (tree == TREE_RECORDS)
        return bundles_seek(store, key, reverse, item);

    bool found = store_move(store, tree, DB_SET_RANGE, key, item);
    return reverse ? store_move(store, tree, found ? DB_PREV : DB_LAST, (struct slice){0}, item) : found;
}

bool store_step(struct store *store, enum tree tree, bool reverse, struct store_item *item)
{
    if (tree == TREE_RECORDS)
        return bundles_step(store, reverse, item);
    return store_move(store, tree, reverse ? DB_PREV : DB_NEXT, (struct slice){0}, item);
}

void store_complete(struct store *store, enum tree tree, struct store_item *item)
{
    if (item->large && !store_move(store, tree, DB_CURRENT, (struct slice){0}, item) && !damage_met())
        store_check(store, DB_NOTFOUND, "read");
}

size_t store_value_size(struct store *store, enum tree tree, const struct store_item *item)
{
    DBT key = {0};
    DBT value = {.flags = DB_DBT_USERMEM}; /* given no room, Berkeley DB says how much it needs */

    if (!item->large)
        return item->value.size;

    int status = damage_checked_get(store->cursors[tree], &key, &value, DB_CURRENT | DB_IGNORE_LEASE);
    store_check(store, status == DB_BUFFER_SMALL ? 0 : status, "read");
    return value.size;
}
