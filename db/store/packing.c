/*
 * Fills the pages that a run of ascending keys leaves behind. Berkeley DB splits a page in half except at the
 * very end of the tree, so a growing collection, or the new objects of one gem among several, would take
 * twice the pages that they need.
 *
 * A run shows itself by the item that follows it, which stays the same while new items go in before it. Once
 * the run has gone on for two windows, the first is compacted. The page that it is filling is thus left
 * alone.
 */
#include "db/core/log.h"
#include "db/store/environment.h"
#include "db/wire/keymap.h"

enum {
    RUN_COUNT = 1024, /* that are followed at once */
    WAYS = 4,         /* slots that a run may take, so that two runs do not keep evicting each other */
    RUN_KEY_LIMIT = 118,
    WINDOW_BYTES = 3 * DISK_PAGE_SIZE,
    ITEM_OVERHEAD = 12,
    FILL_PERCENT = 100,
    FREED_PAGE_LIMIT = 32 /* other keys may have come into the window since */
};

struct run_key {
    uint16_t size;
    uint8_t bytes[RUN_KEY_LIMIT];
};

struct ascending_run {
    uint64_t next; /* a hash of the key that follows it */
    size_t bytes;  /* since the window began */
    struct run_key previous_window;
    struct run_key window;
};

struct packing {
    struct ascending_run runs[RUN_COUNT];
    struct run_key from; /* what is due to be compacted. Empty if nothing is */
    struct run_key to;
};

struct packing *packing_new(struct store *store)
{
    return must(talloc_zero(store, struct packing));
}

static struct slice slice_of(const struct run_key *key)
{
    return (struct slice){key->bytes, key->size};
}

static size_t worth(const struct ascending_run *run)
{
    return run->bytes + (run->previous_window.size > 0 ? WINDOW_BYTES : 0);
}

/* The run's own slot, or else the least promising of those that it may take. */
static struct ascending_run *find_run(struct packing *packing, uint64_t hash)
{
    struct ascending_run *weakest = NULL;

    for (size_t way = 0; way < WAYS; way++) {
        struct ascending_run *run = &packing->runs[(hash + way) % RUN_COUNT];
        if (run->next == hash)
            return run;
        if (weakest == NULL || worth(run) < worth(weakest))
            weakest = run;
    }
    return weakest;
}

void packing_note(struct store *store, struct slice next, struct slice key, size_t value_size)
{
    struct packing *packing = store->packing;
    uint64_t hash = key_hash((struct key){0, next.data, next.size});
    struct ascending_run *run = find_run(packing, hash);

    if (key.size > RUN_KEY_LIMIT)
        return;
    if (run->next != hash) {
        /* Scattered inserts come by all the time, and must not push a long run out at once. */
        if (run->previous_window.size > 0 && run->bytes >= BUNDLE_LIMIT / 4) {
            run->bytes -= BUNDLE_LIMIT / 4;
            return;
        }
        *run = (struct ascending_run){.next = hash};
    }
    run->bytes += ITEM_OVERHEAD + key.size + value_size;
    if (run->window.size > 0 && (run->bytes < WINDOW_BYTES || packing_is_due(store)))
        return;
    if (run->previous_window.size > 0 &&
        bytes_compare(slice_of(&run->previous_window), slice_of(&run->window)) < 0) {
        packing->from = run->previous_window;
        packing->to = run->window;
    }
    run->previous_window = run->window;
    run->window.size = (uint16_t)key.size;
    memcpy(run->window.bytes, key.data, key.size);
    run->bytes = ITEM_OVERHEAD + key.size + value_size;
}

bool packing_is_due(const struct store *store)
{
    return store->packing->from.size > 0;
}

void packing_pack(struct store *store)
{
    DB *tree = store->trees[TREE_RECORDS];
    DBT from = thing_of(slice_of(&store->packing->from));
    DBT to = thing_of(slice_of(&store->packing->to));
    DB_COMPACT figures = {.compact_fillpercent = FILL_PERCENT, .compact_pages = FREED_PAGE_LIMIT};
    int status = tree->compact(tree, store->transaction, &from, &to, &figures, 0, NULL);

    store_check(store, status == DB_REP_LOCKOUT ? 0 : status, "compact");
    store->packing->from.size = 0;
}
