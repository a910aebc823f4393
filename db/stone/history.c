/* The history tree. Its format is in db/store/repository.h. */
#include "db/stone/history.h"

#include "db/core/log.h"

enum {
    SWEEP_STEP = 512,
    SWEEP_BUSY_MS = 5,
    SWEEP_IDLE_MS = 500
};

struct history {
    struct store *store;
    uint64_t newest_superseded;
    struct buffer key;
    struct buffer value;

    bool may_hold_any;
    bool sweeping;
    bool sweep_kept_any;
    struct buffer sweep_position;
    uint64_t swept_for; /* the oldest view when the last sweep began; UINT64_MAX forces another */
};

struct history *history_new(TALLOC_CTX *owner, struct store *store)
{
    struct history *history = must(talloc(owner, struct history));

    *history = (struct history){.store = store,
                                .key.owner = history,
                                .value.owner = history,
                                .sweep_position.owner = history,
                                .may_hold_any = true,
                                .swept_for = UINT64_MAX};
    return history;
}

static struct slice spell(struct history *history, struct key key, uint64_t superseded)
{
    history->key.size = 0;
    write_u64(&history->key, key.id);
    write_terminated(&history->key, (struct slice){key.sub, key.size});
    write_u64(&history->key, superseded);
    return buffer_slice(&history->key);
}

static uint64_t superseded_of(struct slice stored)
{
    return load_u64(stored.data + stored.size - sizeof(uint64_t));
}

void history_add(struct history *history, struct key key, struct sight version, uint64_t superseded)
{
    write_varint(&history->value, version.commit);
    buffer_add_byte(&history->value, version.present);
    buffer_add(&history->value, version.bytes.data, version.bytes.size);
    store_put(history->store, TREE_HISTORY, spell(history, key, superseded), buffer_slice(&history->value));
    buffer_clear(&history->value);

    history->newest_superseded = superseded;
    history->may_hold_any = history->sweep_kept_any = true;
    history->swept_for = UINT64_MAX;
}

bool history_concerns(const struct history *history, uint64_t view)
{
    return view < history->newest_superseded;
}

bool history_find(struct history *history, struct key key, uint64_t view, bool whole, struct sight *sight)
{
    struct slice wanted = spell(history, key, view + 1);
    struct store_item item;

    if (!store_seek(history->store, TREE_HISTORY, wanted, false, &item) || item.key.size != wanted.size ||
        memcmp(item.key.data, wanted.data, wanted.size - sizeof(uint64_t)) != 0)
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

    if (!store_seek(history->store, TREE_HISTORY, spell(history, reverse ? range.to : range.from, 0), reverse,
                    &item))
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
        if (views_need(views, read_varint(&reader), superseded_of(item.key)))
            history->sweep_kept_any = true;
        else
            write_sized(unneeded, item.key);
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
    uint64_t oldest = views->durable;

    for (size_t i = 0; i < views->count; i++) {
        if (views->pinned[i].oldest < oldest)
            oldest = views->pinned[i].oldest;
    }
    if (!history->may_hold_any || oldest == history->swept_for)
        return false;
    history->swept_for = oldest;
    history->sweep_kept_any = false;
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
    return SWEEP_IDLE_MS;
}
