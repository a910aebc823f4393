/* The history tree. Its format is in db/store/repository.h. */
#include "db/stone/history.h"

#include "db/core/clock.h"
#include "db/core/gauges.h"
#include "db/core/log.h"

enum {
    VISIT_STEP = 512,
    /*
     * Commits wait while the sweep takes a step, and deleting a version writes all of it to the log. So a
     * step has a budget in bytes. It grows by what was stored since the last step, so that the sweep keeps
     * pace with the writers.
     */
    SWEEP_BUDGET = 256 << 10,
    SWEEP_BUDGET_LIMIT = 4 << 20,
    LEAST_COST = 512, /* of a version that the sweep only looks at, or that is smaller */
    SWEEP_BUSY_MS = 5,
    SWEEP_IDLE_MS = 500,
    KEPT_PER_MS_OF_REST = 20
};

struct history {
    struct store *store;
    /* The last commit whose superseded versions left memory for this tree. Later ones are read from memory.
     */
    uint64_t newest_superseded;
    uint64_t forgotten; /* the newest commit to supersede a version that is now nowhere */
    struct buffer key;
    struct buffer value;

    struct history_usage usage;
    uint64_t
        uncounted_through; /* versions superseded up to this commit are not in usage until a sweep ends */

    bool may_hold_any;
    size_t sweep_budget;
    bool sweeping;
    bool sweep_kept_any;
    int64_t sweep_kept;
    int64_t rests_until; /* by clock_ms */
    struct buffer sweep_position;
    uint64_t swept_for;          /* the oldest view when the last sweep began; UINT64_MAX forces another */
    uint64_t swept_for_retained; /* the oldest retained view at that time */
};

struct history *history_new(TALLOC_CTX *owner, struct store *store, uint64_t recovered)
{
    struct history *history = must(talloc(owner, struct history));

    *history = (struct history){.store = store,
                                .newest_superseded = recovered,
                                .forgotten = recovered,
                                .uncounted_through = recovered,
                                .sweep_budget = SWEEP_BUDGET,
                                .key.owner = history,
                                .value.owner = history,
                                .sweep_position.owner = history,
                                .may_hold_any = true,
                                .swept_for = UINT64_MAX};
    return history;
}

void history_trust(struct history *history, uint64_t retained)
{
    if (retained < history->forgotten)
        history->forgotten = retained;
}

static struct slice spell(struct buffer *buffer, struct key key, uint64_t superseded)
{
    buffer->size = 0;
    write_u64(buffer, key.id);
    write_terminated(buffer, (struct slice){key.sub, key.size});
    write_u64(buffer, superseded);
    return buffer_slice(buffer);
}

static uint64_t superseded_of(struct slice stored)
{
    return load_u64(stored.data + stored.size - sizeof(uint64_t));
}

/* Writes the version's key and the start of its value, up to the record. Returns the size of the key. */
static size_t spell_up_to_record(struct buffer *buffer, const struct old_version *version)
{
    size_t key_size = spell(buffer, version->key, version->superseded).size;

    write_varint(buffer, version->sight.commit);
    buffer_add_byte(buffer, version->sight.present);
    return key_size;
}

void history_store(struct store *store, const struct old_version *version, struct buffer *scratch)
{
    size_t key_size = spell_up_to_record(scratch, version);

    buffer_add(scratch, version->sight.bytes.data, version->sight.bytes.size);
    store_put(store, TREE_HISTORY, (struct slice){scratch->data, key_size},
              (struct slice){scratch->data + key_size, scratch->size - key_size});
    buffer_clear(scratch);
}

static size_t sweep_cost(size_t bytes)
{
    return bytes > LEAST_COST ? bytes : LEAST_COST;
}

size_t history_count(struct history *history, const struct old_version *version)
{
    spell_up_to_record(&history->key, version);

    size_t bytes = history->key.size + version->sight.bytes.size;
    usage_add(&history->usage, version->superseded, bytes);
    gauge_set(&gauges->history_bytes, (int64_t)history->usage.total);
    history->sweep_budget += sweep_cost(bytes);
    return bytes;
}

const struct history_usage *history_usage(const struct history *history)
{
    return &history->usage;
}

void history_note_saved(struct history *history)
{
    history->may_hold_any = history->sweep_kept_any = true;
}

static void forget(struct history *history, uint64_t superseded)
{
    if (superseded > history->forgotten)
        history->forgotten = superseded;
}

void history_note_gone(struct history *history, uint64_t superseded, enum fate fate)
{
    if (fate == FATE_FORGOTTEN)
        forget(history, superseded);
    else
        history->newest_superseded = superseded;
    if (fate == FATE_SPILLED) {
        history_note_saved(history);
        history->swept_for = UINT64_MAX;
    }
}

bool history_is_whole(const struct history *history, uint64_t view)
{
    return view >= history->forgotten;
}

bool history_concerns(const struct history *history, uint64_t view)
{
    return view < history->newest_superseded;
}

bool history_find(struct history *history, struct key key, uint64_t view, bool whole, struct sight *sight)
{
    struct slice wanted = spell(&history->key, key, view + 1);
    struct store_item item;

    if (!store_seek(history->store, TREE_HISTORY, wanted, false, &item) || item.key.size != wanted.size ||
        memcmp(item.key.data, wanted.data, wanted.size - sizeof(uint64_t)) != 0 ||
        superseded_of(item.key) > history->newest_superseded)
        return false;
    if (whole)
        store_complete(history->store, TREE_HISTORY, &item);

    struct reader reader = reader_of(item.value);
    sight->commit = read_varint(&reader);
    sight->present = read_byte(&reader) != 0;
    sight->bytes = read_rest(&reader);
    sight->large = item.large;
    return true;
}

bool history_seek(struct history *history, struct range range, bool reverse, struct held_key *found)
{
    struct store_item item;

    if (!store_seek(history->store, TREE_HISTORY, spell(&history->key, reverse ? range.to : range.from, 0),
                    reverse, &item))
        return false;

    struct reader reader = reader_of(item.key);
    uint64_t id = read_u64(&reader);
    found->key = (struct key){id, found->bytes, read_terminated(&reader, found->bytes, SUBKEY_LIMIT)};
    return range_has(range, found->key);
}

bool history_visit_needed(struct history *history, const struct views *views, struct buffer *position,
                          record_visitor *visit, void *data)
{
    struct store_item item;

    if (position->size == 0)
        write_u64(position, 0);
    store_read_begin(history->store);
    bool more = store_seek(history->store, TREE_HISTORY, buffer_slice(position), false, &item);
    for (int seen = 0; more && seen < VISIT_STEP; seen++) {
        store_complete(history->store, TREE_HISTORY, &item);

        struct reader reader = reader_of(item.value);
        if (views_need(views, read_varint(&reader), superseded_of(item.key)) && read_byte(&reader) != 0)
            visit(data, read_rest(&reader));
        more = store_step(history->store, TREE_HISTORY, false, &item);
    }
    position->size = 0;
    if (more)
        buffer_add(position, item.key.data, item.key.size);
    store_read_end(history->store);
    return more;
}

/* Keeps the version at the tree's position, or lists its key in unneeded. Returns what that costs the step.
 */
static size_t sweep_version(struct history *history, const struct views *views, const struct store_item *item,
                            struct buffer *unneeded)
{
    struct reader reader = reader_of(item->value);
    uint64_t superseded = superseded_of(item->key);
    bool needed = views_need(views, read_varint(&reader), superseded);
    bool counted = superseded > history->uncounted_through;

    if (!needed)
        write_sized(unneeded, item->key);

    size_t bytes = item->key.size + store_value_size(history->store, TREE_HISTORY, item);
    if (needed) {
        history->sweep_kept_any = true;
        history->sweep_kept++;
        if (!counted)
            usage_add(&history->usage, superseded, bytes);
        return LEAST_COST;
    }
    forget(history, superseded);
    if (counted)
        usage_subtract(&history->usage, superseded, bytes);
    return sweep_cost(bytes);
}

/* Looks at the next few versions, and lists the keys of those to delete. False when it reached the end. */
static bool find_unneeded(struct history *history, const struct views *views, struct buffer *unneeded)
{
    struct store_item item;

    store_read_begin(history->store);
    bool more =
        store_seek(history->store, TREE_HISTORY, buffer_slice(&history->sweep_position), false, &item);
    for (size_t spent = 0; more && spent < history->sweep_budget && spent < SWEEP_BUDGET_LIMIT;) {
        spent += sweep_version(history, views, &item, unneeded);
        more = store_step(history->store, TREE_HISTORY, false, &item);
    }
    if (more) {
        history->sweep_position.size = 0;
        buffer_add(&history->sweep_position, item.key.data, item.key.size);
    }
    store_read_end(history->store);
    history->sweep_budget = SWEEP_BUDGET;
    gauge_set(&gauges->history_bytes, (int64_t)history->usage.total);
    return more;
}

static bool begin_sweep(struct history *history, const struct views *views)
{
    uint64_t oldest = views->durable < views->retained ? views->durable : views->retained;

    for (size_t i = 0; i < views->count; i++) {
        if (views->pinned[i].oldest < oldest)
            oldest = views->pinned[i].oldest;
    }
    if (!history->may_hold_any ||
        (oldest == history->swept_for && views->retained == history->swept_for_retained))
        return false;
    /* The rest after a sweep is cut short once no view can need a quarter of the tree. */
    if (clock_ms() < history->rests_until && usage_up_to(&history->usage, oldest) <= history->usage.total / 4)
        return false;
    history->swept_for = oldest;
    history->swept_for_retained = views->retained;
    history->sweep_budget = SWEEP_BUDGET;
    history->sweep_kept_any = false;
    history->sweep_kept = 0;
    history->sweep_position.size = 0;
    write_u64(&history->sweep_position, 0);
    history->sweeping = true;
    return true;
}

int history_sweep(struct history *history, const struct views *views)
{
    if (!history->sweeping && !begin_sweep(history, views))
        return SWEEP_IDLE_MS;
    if (!store_try_begin(history->store))
        return SWEEP_BUSY_MS;

    history->sweeping = find_unneeded(history, views, &history->value);
    for (struct reader keys = reader_of(buffer_slice(&history->value)); keys.left > 0;)
        store_delete(history->store, TREE_HISTORY, read_sized(&keys));
    store_commit(history->store);
    gauge_add(&gauges->history_deletion_steps, history->value.size > 0);
    buffer_clear(&history->value);

    if (history->sweeping)
        return SWEEP_BUSY_MS;
    history->uncounted_through = 0;
    history->may_hold_any = history->sweep_kept_any;
    /*
     * The oldest retained view advances constantly, and a sweep reads every version. So rest in proportion to
     * the versions kept, or the stone would always be sweeping.
     */
    history->rests_until = clock_ms() + history->sweep_kept / KEPT_PER_MS_OF_REST;
    return SWEEP_IDLE_MS;
}
