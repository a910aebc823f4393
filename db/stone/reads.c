/* Answers sessions that want a view, or records as a view sees them. */
#include "db/core/gauges.h"
#include "db/stone/stone.h"

enum {
    ANSWER_BUDGET = 256 << 10,
    SPARE_STEPS = 256 /* for keys that the view cannot see */
};

static uint64_t newest_for(const struct client *client)
{
    return client->pipelined ? client->stone->newest : client->stone->durable;
}

bool client_has_view(const struct client *client, uint64_t view)
{
    return atomic_load(&client->pin->oldest) <= view && view <= newest_for(client);
}

uint64_t client_backlog(const struct client *client)
{
    uint64_t view = atomic_load(&client->pin->oldest);

    return view < client->stone->durable && atomic_load(&client->pin->newest) != UNPINNED
               ? client->stone->durable - view
               : 0;
}

enum handled handle_view(struct client *client, struct reader *fields)
{
    const struct stone *stone = client->stone;
    uint64_t at_least = read_varint(fields);
    bool by_socket = read_byte(fields) != 0;
    uint64_t keep = read_varint(fields);
    bool outside = read_byte(fields) != 0;

    if (fields->failed || at_least > stone->newest)
        return MALFORMED;
    if (at_least > newest_for(client))
        return STALLED;
    if (by_socket) {
        atomic_store(&client->pin->outside, outside);
        atomic_store(&client->pin->newest, newest_for(client));
        atomic_store(&client->pin->oldest, keep < newest_for(client) ? keep : newest_for(client));
    }
    send_feed(client);

    struct buffer *answer = channel_begin(client->channel, MESSAGE_VIEW);
    write_varint(answer, newest_for(client));
    write_varint(answer, stone->durable);
    channel_end(client->channel);
    return HANDLED;
}

enum handled handle_unpin(struct client *client, struct reader *fields)
{
    atomic_store(&client->pin->oldest, read_varint(fields));
    return fields->failed ? MALFORMED : HANDLED;
}

struct page {
    struct buffer *answer;
    size_t budget_end;
    uint64_t wanted;
};

static bool add_record(void *data, struct key key, const struct sight *sight)
{
    struct page *page = data;

    buffer_add_byte(page->answer, sight->large ? HOLDING_LARGE : HOLDING_RECORD);
    write_key(page->answer, key);
    write_varint(page->answer, sight->commit);
    if (!sight->large)
        write_sized(page->answer, sight->bytes);
    return --page->wanted > 0 && page->answer->size < page->budget_end;
}

static void add_page(struct versions *versions, uint64_t view, struct scan *scan, struct page *page)
{
    struct held_key stop;

    scan->steps = page->wanted + SPARE_STEPS;
    scan->found = add_record;
    scan->data = page;
    versions_scan(versions, view, scan, &stop);
    buffer_add_byte(page->answer, HOLDING_NOTHING);
    write_key(page->answer, stop.key);
}

bool fetch_in_haste(struct versions *versions, uint64_t view, struct key key, struct buffer *answer)
{
    struct held_key next;
    struct scan scan = {.range = {key, key_hold_next(&next, key)}, .whole_first = true};

    store_haste_begin();
    add_page(versions, view, &scan, &(struct page){.answer = answer, .wanted = 1});
    return store_haste_end();
}

enum handled handle_fetch(struct client *client, struct reader *fields)
{
    uint64_t view = read_varint(fields);
    struct page page = {.answer = channel_begin(client->channel, MESSAGE_FETCH)};

    gauge_add(&gauges->fetches, 1);
    page.budget_end = page.answer->size + ANSWER_BUDGET;
    if (view > newest_for(client))
        reader_fail(fields);
    else if (!client_has_view(client, view) && !history_is_whole(client->stone->history, view))
        read_rest(fields);
    size_t start = page.answer->size;
    store_risk_begin();
    for (int query = 0; fields->left > 0; query++) {
        struct scan scan = {.range = read_range(fields), .whole_first = query == 0};
        uint8_t flags = read_byte(fields);
        scan.reverse = (flags & FETCH_REVERSE) != 0;
        page.wanted = read_varint(fields);
        if (query == FETCH_QUERY_LIMIT || page.wanted == 0 || page.wanted > FETCH_RECORD_LIMIT ||
            range_empty(scan.range)) {
            reader_fail(fields);
            break;
        }
        add_page(client->stone->versions, view, &scan, &page);
    }
    if (!store_risk_end()) {
        page.answer->size = start;
        buffer_add_byte(page.answer, HOLDING_DAMAGED);
    }
    if (fields->failed) {
        channel_cancel(client->channel);
        return MALFORMED;
    }
    channel_end(client->channel);
    return HANDLED;
}

enum handled handle_retained(struct client *client, struct reader *fields)
{
    int64_t time_ms = read_signed(fields);
    struct buffer *answer = channel_begin(client->channel, MESSAGE_RETAINED);

    write_varint(answer, retention_view_at(client->stone->retention, time_ms));
    write_varint(answer, stone_retained(client->stone));
    channel_end(client->channel);
    return HANDLED;
}
