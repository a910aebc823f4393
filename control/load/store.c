/*
 * Each step is one transaction, which is run again after a conflict or the loss of the stone. A ref to a
 * later row is spooled again, and set once all the rows are there.
 */
#include "control/load/store.h"

#include <gempool/lock.h>
#include <signal.h>
#include <stdio.h>
#include <unistd.h>

#include "control/base/progress.h"
#include "control/load/drafts.h"
#include "control/load/spool.h"
#include "db/collections/loads.h"
#include "db/core/clock.h"
#include "db/core/log.h"
#include "db/core/value.h"

enum {
    BATCH_ROWS = 1000,
    BATCH_MS = 200, /* hashing passwords is slow */
    WAIT_MS = 1000,
    PAUSE_US = 10000
};

struct store {
    struct load *load;
    gem_object *journal; /* NULL until the load has begun */
    gem_object *begun;   /* the journal, until its commit is known to have landed */
    bool is_ending;      /* the commit that ends it may have been sent */
    bool more;
    int64_t batch; /* how many rows to try at once */

    /* A pass over a spool. */
    struct spool *spool;
    void (*take)(struct store *store);
    int64_t offset; /* of the first row that is not committed */
    int64_t next_offset;
    int64_t taken;
    int64_t row; /* the number of the one in hand */
    struct reader rest;
    struct slice entries;

    struct load_range range;
    struct buffer later;   /* the entries that the row in hand leaves for later */
    struct buffer waiting; /* those of the batch, each as a sized row */
    struct spool *all_later;
    int64_t later_count;
};

static volatile sig_atomic_t interrupted;

static void on_signal(int number)
{
    interrupted = number;
}

struct attempt {
    struct store *store;
    void (*body)(struct store *store);
    bool committed;
};

/* A new stone has no locks. */
static void try_step(void *data)
{
    struct attempt *attempt = data;
    struct store *store = attempt->store;
    struct collection *collection = &store->load->collection;

    gem_abort();
    if (store->journal != NULL && gem_own_lock(store->journal) == GEM_NO_LOCK &&
        gem_find(id_of(store->journal)) != NULL) {
        gem_lock(store->journal, GEM_WRITE_LOCK);
        gem_abort();
    }
    *collection = collection_open(transaction_current(), collection->declaration->name);
    attempt->body(store);
    attempt->committed = gem_commit();
}

static void take_step(struct store *store, void (*body)(struct store *store))
{
    struct attempt attempt = {store, body, false};

    while (!try_unless_stone_is_lost(try_step, &attempt) || !attempt.committed) {
        /* Somebody's lock may be in the way. */
        if (store->batch <= 1)
            usleep(PAUSE_US);
        store->batch = (store->batch + 1) / 2;
    }
    store->batch = 2 * store->batch < BATCH_ROWS ? 2 * store->batch : BATCH_ROWS;
}

static void clear_some(struct store *store)
{
    gem_object *journal = handle_of(store->load->collection.load);

    store->more = loads_undo_abandoned();
    if (store->more) {
        progress_show("undoing an earlier load", ++store->taken, 0);
    } else if (journal != NULL) {
        if (store->row++ == 0)
            fprintf(stderr, "Waiting for another load of %s to end.\n",
                    store->load->collection.declaration->name);
        gem_lock_wait(journal, GEM_READ_LOCK, WAIT_MS);
        gem_unlock(journal);
        store->more = true;
    }
}

void store_clear_the_way(struct load *load)
{
    struct store store = {.load = load, .more = true};

    while (store.more)
        take_step(&store, clear_some);
}

/* The spool has its fields by their positions. */
static void require_declaration(const struct load *load)
{
    if (load->collection.declaration != load->declaration)
        gem_raise(GEM_ERROR, "the declaration of %s was changed during the load", load->declaration->name);
}

static void begin(struct store *store)
{
    const struct load *load = store->load;

    require_declaration(load);
    store->begun = load->collection.load == 0 ? load_begin(&load->collection, load->highest_id) : NULL;
}

/* Between a journal's commit and its lock, it looks abandoned. */
static void confirm(struct store *store)
{
    store->more = !load_continue(&store->load->collection, store->journal);
}

static void require_load(const struct store *store)
{
    if (interrupted != 0)
        gem_raise(GEM_ERROR, "the load was interrupted");
    if (!load_continue(&store->load->collection, store->journal))
        gem_raise(GEM_ERROR, "the stone was lost, and the load was taken for abandoned");
    require_declaration(store->load);
}

static void create(struct store *store)
{
    struct draft draft;

    store->entries = read_rest(&store->rest);
    draft_row(store->load, &draft, store->entries, &store->later);

    gem_object *record = draft_create(&draft);
    load_note(&store->load->collection, &store->range, record);
    if (store->later.size > 0) {
        write_varint(&store->waiting, 2 * sizeof(uint64_t) + store->later.size);
        write_u64(&store->waiting, (uint64_t)store->row);
        write_u64(&store->waiting, id_of(record));
        buffer_add(&store->waiting, store->later.data, store->later.size);
    }
}

/* A delete in another collection may have cascaded to the record. */
static void set_refs(struct store *store)
{
    gem_object *record = gem_find(read_u64(&store->rest));
    struct draft draft;

    store->entries = read_rest(&store->rest);
    if (record == NULL || gem_collection_of(record) == NULL)
        return;
    draft_begin(&draft, &store->load->collection, record);
    draft_entries(store->load, &draft, store->entries, NULL);
    draft_update(&draft, true);
}

static void take_rows(void *data)
{
    struct store *store = data;
    int64_t until = clock_ms() + BATCH_MS;
    struct slice row;

    while ((store->more = spool_read(store->spool, &store->next_offset, &row))) {
        store->rest = reader_of(row);
        store->row = (int64_t)read_u64(&store->rest);
        store->take(store);
        if (++store->taken >= store->batch || transaction_is_full() || clock_ms() > until)
            break;
    }
}

static gem_handling take_problems(const gem_exception *exception, void *data)
{
    (void)data;
    return gem_exception_is(exception, GEM_VALIDATION_ERROR) ||
                   gem_exception_is(exception, GEM_DUPLICATE_KEY) ||
                   gem_exception_is(exception, GEM_LIMIT_ERROR) || gem_exception_is(exception, GEM_TYPE_ERROR)
               ? GEM_UNWIND
               : GEM_PASS;
}

static void take_batch(struct store *store)
{
    require_load(store);
    store->next_offset = store->offset;
    store->taken = 0;
    store->waiting.size = 0;
    store->range = (struct load_range){0};

    const gem_exception *problem = gem_guard(take_rows, take_problems, store);
    if (problem != NULL && gem_exception_is(problem, GEM_VALIDATION_ERROR))
        draft_report(store->load, store->row, store->entries, NULL);
    else if (problem != NULL)
        load_problem(store->load, store->row, NULL, "%s", gem_exception_message(problem));
    load_stop_at_problems(store->load);
    load_note(&store->load->collection, &store->range, NULL);
}

static void make_pass(struct store *store, const char *doing, int64_t total)
{
    store->offset = 0;
    for (int64_t done = 0; done < total; done += store->taken) {
        progress_show(doing, done, total);
        take_step(store, take_batch);
        store->offset = store->next_offset;
        for (struct reader rows = reader_of(buffer_slice(&store->waiting)); rows.left > 0;
             store->later_count++)
            spool_add(store->all_later, read_sized(&rows));
    }
}

static void end(struct store *store)
{
    store->is_ending = false;
    require_load(store);
    load_end(&store->load->collection);
    store->is_ending = true;
}

void store_rows(struct load *load)
{
    static const int signals[] = {SIGINT, SIGTERM, SIGHUP};
    struct store *store = load->store = must(talloc(load, struct store));
    struct sigaction old;

    *store = (struct store){.load = load,
                            .more = true,
                            .later = {.owner = store},
                            .waiting = {.owner = store},
                            .all_later = spool_new(store, load->home)};
    while (store->more) {
        store->journal = NULL;
        store_clear_the_way(load);
        take_step(store, begin);
        if ((store->journal = store->begun) != NULL)
            take_step(store, confirm);
        if (store->more)
            gem_unlock_all();
    }
    own_load = id_of(store->journal);
    /* A second signal ends the process, and leaves the undoing to others. One that nohup ignores stays so. */
    for (size_t i = 0; i < sizeof signals / sizeof *signals; i++) {
        if (sigaction(signals[i], NULL, &old) == 0 && old.sa_handler != SIG_IGN)
            sigaction(signals[i],
                      &(struct sigaction){.sa_handler = on_signal, .sa_flags = SA_RESTART | SA_RESETHAND},
                      NULL);
    }
    store->batch = BATCH_ROWS;
    store->spool = load->spool;
    store->take = create;
    make_pass(store, "loading", load->rows);
    store->spool = store->all_later;
    store->take = set_refs;
    make_pass(store, "setting refs to later rows", store->later_count);
    take_step(store, end);
}

static void undo_some(struct store *store)
{
    store->more = store->load->collection.load == id_of(store->journal);
    if (store->more)
        load_undo_some(&store->load->collection);
}

static void undo(void *data)
{
    struct store *store = data;

    for (int64_t steps = 0; store->more; steps++) {
        progress_show("undoing", steps, 0);
        take_step(store, undo_some);
    }
}

const char *store_undo(struct load *load)
{
    struct store *store = load->store;

    if (store == NULL || store->journal == NULL)
        return "Nothing was loaded.";
    store->more = true;

    bool undone = gem_guard(undo, NULL, store) == NULL;
    if (store->is_ending)
        return "Either all the rows were loaded, or none.";
    return undone
               ? "Nothing was loaded."
               : "Nothing was loaded. The maintenance gem or the next load will free the room that was used.";
}
