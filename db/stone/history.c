/* The history tree. Its format is in db/store/repository.h. */
#include "db/stone/history.h"

#include "db/core/clock.h"
#include "db/core/log.h"

enum {
    SWEEP_STEP = 512,
    SWEEP_BUSY_MS = 5,
    SWEEP_IDLE_MS = 500,
    KEPT_PER_MS_OF_REST = 20
};

struct history {
    struct store *store;
    /*
     * Of the versions that are only here. A later one may be here too, but not all that came before it are.
     */
    uint64_t newest_superseded;
    uint64_t forgotten; /* the newest commit to supersede a version that is now nowhere */
    struct buffer key;
    struct buffer value;

    bool may_hold_any;
    bool sweeping;
    bool sweep_kept_any;
    int64_t sweep_kept;
    int64_t rests_until; /* by clock_ms */
    struct buffer sweep_position;
    uint64_t swept_for; /* the oldest view when the last sweep began; UINT64_MAX forces another */
};

struct history *history_new(TALLOC_CTX *owner, struct store *store, uint64_t recovered)
{
    struct history *history = must(talloc(owner, struct history));

    *history = (struct history){.store = store,
                                .newest_superseded = recovered,
                                .forgotten = recovered,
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

void history_store(struct store *store, const struct old_version *version, struct buffer *scratch)
{
    size_t key_size = spell(scratch, version->key, version->superseded).size;

    write_varint(scratch, version->sight.commit);
    buffer_add_byte(scratch, version->sight.present);
    buffer_add(scratch, version->sight.bytes.data, version->sight.bytes.size);
    store_put(store, TREE_HISTORY, (struct slice){scratch->data, key_size},
              (struct slice){scratch->data + key_size, scratch->size - key_size});
    buffer_clear(scratch);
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
    for (int seen = 0; more && seen < SWEEP_STEP; seen++) {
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

/* Looks at the next few versions, and lists the keys of those to delete. False when it reached the end. */
static bool find_unneeded(struct history *history, const struct views *views, struct buffer *unneeded)
{
    struct store_item item;

    store_read_begin(history->store);
    bool more =
        store_seek(history->store, TREE_HISTORY, buffer_slice(&history->sweep_position), false, &item);
    for (int seen = 0; more && seen < SWEEP_STEP; seen++) {
        struct reader reader = reader_of(item.value);
        if (views_need(views, read_varint(&reader), superseded_of(item.key))) {
            history->sweep_kept_any = true;
            history->sweep_kept++;
        } else {
            write_sized(unneeded, item.key);
            forget(history, superseded_of(item.key));
        }
        more = store_step(history->store, TREE_HISTORY, false, &item);
    }
    if (more) {
        history->sweep_position.size = 0;
        buffer_add(&history->sweep_position, item.key.data, item.key.size);
    }
    store_read_end(history->store);
    return more;
}

static bool begin_sweep(struct history *history, const struct views *views)
{
    uint64_t oldest = views->durable < views->retained ? views->durable : views->retained;

    for (size_t i = 0; i < views->count; i++) {
        if (views->pinned[i].oldest < oldest)
            oldest = views->pinned[i].oldest;
    }
    if (!history->may_hold_any || oldest == history->swept_for || clock_ms() < history->rests_until)
        return false;
    history->swept_for = oldest;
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
    buffer_clear(&history->value);

    if (history->sweeping)
        return SWEEP_BUSY_MS;
    history->may_hold_any = history->sweep_kept_any;
    /* Retained views move on all the time, and each sweep reads all that they keep. */
    history->rests_until = clock_ms() + history->sweep_kept / KEPT_PER_MS_OF_REST;
    return SWEEP_IDLE_MS;
}
