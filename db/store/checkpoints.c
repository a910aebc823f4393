/* The store's use of the disk: checkpoints, the removal of old log files, and compaction. */
#include <errno.h>
#include <fcntl.h>
#include <stdlib.h>
#include <string.h>
#include <sys/file.h>
#include <sys/stat.h>
#include <unistd.h>

#include "db/core/log.h"
#include "db/store/archive.h"
#include "db/store/environment.h"
#include "db/store/ticker.h"

enum {
    CHECKPOINT_KILOBYTES = 32 << 10,
    CHECKPOINT_MINUTES = 1,
    CLEAN_PERCENT = 20,
    STAT_BLOCK = 512,
    STEP_BYTES = 256 << 10,
    /*
     * A step that shrinks a file first sorts its free pages, and ends by visiting its inner ones. These make
     * the step's own work about as long as that.
     */
    STEP_BYTES_PER_FREE_PAGE = 512,
    STEP_BYTES_PER_PAGE = 16,
    ITEM_COST = 16,
    DISK_PER_STEP_BYTE = 16 /* what a step moves goes to the log, a few times over */
};

static uint64_t pages_of(const struct store *store, enum tree tree)
{
    DB_MPOOLFILE *file = store->trees[tree]->get_mpf(store->trees[tree]);
    db_pgno_t last = 0;

    file->get_last_pgno(file, &last);
    return (uint64_t)last + 1;
}

uint64_t store_size(const struct store *store)
{
    uint64_t pages = 0;

    for (int tree = 0; tree < TREE_COUNT && store->trees[tree] != NULL; tree++)
        pages += pages_of(store, tree);
    return pages * DISK_PAGE_SIZE;
}

int64_t store_free_space(const struct store *store)
{
    int64_t unwritten = (int64_t)store_size(store);
    int64_t cache = (int64_t)store->options.cache_size;
    struct stat file;

    for (int tree = 0; tree < TREE_COUNT; tree++)
        unwritten -=
            fstatat(store->folder, tree_files[tree], &file, 0) == 0 ? file.st_blocks * STAT_BLOCK : 0;
    /*
     * On a filesystem that compresses, block counts overstate what is unwritten. It cannot exceed the cache.
     */
    return (int64_t)disk_free(store->folder) - (unwritten < 0 ? 0 : unwritten < cache ? unwritten : cache);
}

/* Keeps backups from starting until the returned descriptor is closed. -1 if one is under way. */
static int exclude_backups(const struct store *store)
{
    int fd = openat(store->folder, FILE_HELD, O_RDONLY | O_CLOEXEC);

    if (fd < 0 || flock(fd, LOCK_EX | LOCK_NB) == 0)
        return fd;
    close(fd);
    return -1;
}

static void remove_own_logs(const struct store *store)
{
    char kept[LOG_NAME_SIZE];
    char **names = NULL;

    log_name(kept, store->archive != NULL ? archive_needs(store->archive) : UINT32_MAX);
    store_check(store, store->environment->log_archive(store->environment, &names, 0), "list old log files");
    for (char **name = names; name != NULL && *name != NULL && strcmp(*name, kept) < 0; name++)
        unlinkat(store->folder, *name, 0);
    free((void *)names);
}

static void remove_old_logs(struct store *store)
{
    int lock = exclude_backups(store);

    if (lock < 0)
        return;
    if (store->options.replication != NULL)
        pruning_remove_logs(store);
    else
        remove_own_logs(store);
    close(lock);
}

/* Whether the disk has space for every cached page. If not, the ballast file is removed to make some. */
static bool can_write_cache(const struct store *store)
{
    if (store_free_space(store) < 0 && unlinkat(store->folder, FILE_BALLAST, 0) == 0)
        log_warning("the disk is full: gave up the ballast file, to write cached pages");
    return store_free_space(store) >= 0;
}

enum checkpoint_when {
    WHEN_DUE,
    IF_LOG_HAS_GROWN,
    /*
     * Berkeley DB counts the log's growth from the end of the last checkpoint. Commits that were made during
     * that one are not covered by it, yet would not cause another.
     */
    ALWAYS
};

static void checkpoint(const struct store *store, enum checkpoint_when when)
{
    DB_ENV *environment = store->environment;
    int status =
        environment->txn_checkpoint(environment, when == WHEN_DUE ? CHECKPOINT_KILOBYTES : 0,
                                    when == WHEN_DUE ? CHECKPOINT_MINUTES : 0, when == ALWAYS ? DB_FORCE : 0);

    store_check(store, status == DB_REP_LOCKOUT ? 0 : status, "checkpoint");
}

/* On its own thread, because a checkpoint in line stalls commits for hundreds of milliseconds. */
static void tick(void *data)
{
    struct store *store = data;
    int written;

    if (can_write_cache(store)) {
        /* A page that could not be written stays in the cache, and the log has it. */
        int status = store->environment->memp_trickle(store->environment, CLEAN_PERCENT, &written);
        if (status != ENOSPC && status != DB_REP_LOCKOUT) {
            store_check(store, status, "write pages");
            checkpoint(store, atomic_exchange(&store->checkpoint_wanted, false) ? ALWAYS : WHEN_DUE);
        }
    }
    remove_old_logs(store);
}

void checkpoints_start(struct store *store)
{
    if (store->options.archive != NULL)
        store->archive = archive_new(store, store->folder, store->options.archive);
    store->checkpointer = ticker_new(store, tick, store);
}

void checkpoints_stop(struct store *store)
{
    TALLOC_FREE(store->checkpointer);
    if (can_write_cache(store))
        checkpoint(store, IF_LOG_HAS_GROWN);
    remove_old_logs(store);
    TALLOC_FREE(store->archive);
}

void store_checkpoint_soon(struct store *store)
{
    atomic_store(&store->checkpoint_wanted, true);
    ticker_hurry(store->checkpointer);
}

/* Fewer if the disk is nearly full. */
static int64_t bytes_for_step(const struct store *store, const struct compaction *place)
{
    int64_t most = store_free_space(store) / DISK_PER_STEP_BYTE;
    uint64_t bytes = STEP_BYTES;

    if (place->shrinks)
        bytes += store->free_pages[place->tree] * STEP_BYTES_PER_FREE_PAGE +
                 pages_of(store, place->tree) * STEP_BYTES_PER_PAGE;
    return (int64_t)bytes < most ? (int64_t)bytes : most;
}

/* Sets next to the key at which the step ends. It is empty if the tree ends first. */
static void look_ahead(struct store *store, const struct compaction *place, struct buffer *next)
{
    int64_t bytes = bytes_for_step(store, place);
    struct store_item item;

    store_read_begin(store);
    bool more = store_move(store, place->tree, DB_SET_RANGE, buffer_slice(&place->key), &item);
    for (bool first = true; more && (first || bytes > 0); first = false) {
        bytes -= (int64_t)(ITEM_COST + item.key.size + store_value_size(store, place->tree, &item));
        more = store_move(store, place->tree, DB_NEXT, (struct slice){0}, &item);
    }
    if (more)
        buffer_add(next, item.key.data, item.key.size);
    store_read_end(store);
}

/* While a member is being added or removed, Berkeley DB compacts nothing. The step is then left out. */
static void compact_range(struct store *store, struct compaction *place, struct slice to)
{
    DB *tree = store->trees[place->tree];
    DBT start = {.data = place->key.data, .size = (uint32_t)place->key.size};
    DBT stop = {.data = (void *)to.data, .size = (uint32_t)to.size};
    DB_COMPACT figures = {0};
    DB_KEY_RANGE share = {0};

    store_lock_for_write(store);

    int status =
        tree->compact(tree, store->transaction, start.size > 0 ? &start : NULL, stop.size > 0 ? &stop : NULL,
                      &figures, place->shrinks ? DB_FREE_SPACE : 0, NULL);
    if (status == 0 && stop.size > 0)
        status = tree->key_range(tree, store->transaction, &stop, &share, 0);
    store_check(store, status == DB_REP_LOCKOUT ? 0 : status, "compact");

    /* That figure is the last page that would be left if no page were free. */
    uint64_t pages = pages_of(store, place->tree);
    store->free_pages[place->tree] = figures.compact_truncate != 0 && figures.compact_truncate < pages
                                         ? pages - figures.compact_truncate
                                         : 0;
    pthread_mutex_unlock(&store->access);
    place->share = share.less;
}

enum compacted store_compact(struct store *store, struct compaction *place)
{
    struct buffer next = {.owner = place->key.owner};
    int lock = exclude_backups(store);

    if (lock < 0)
        return COMPACTION_HELD;
    if (!store_try_begin(store)) {
        close(lock);
        return COMPACTION_BUSY;
    }
    look_ahead(store, place, &next);
    if (place->tree == TREE_RECORDS && !place->shrinks)
        bundles_rewrite(store, buffer_slice(&place->key), buffer_slice(&next));
    compact_range(store, place, buffer_slice(&next));
    store_commit(store);
    close(lock);
    talloc_free(place->key.data);
    place->key = next;
    return COMPACTION_STEPPED;
}
