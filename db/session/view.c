/* Taking a view: pinning it, and replaying the feed into the cache. On the stone's host it needs no round
 * trip. */
#include "db/session/session.h"

static void apply_commit(gem_session *session, struct reader fields)
{
    struct news news = {.commit = read_varint(&fields)};
    bool own = read_varint(&fields) == session->link->session;
    uint64_t sequence = read_varint(&fields);

    if (read_byte(&fields) == 0)
        cache_clear(session->cache);
    while (fields.left > 0) {
        news.holding = read_byte(&fields);
        news.key = read_key(&fields);
        if (news.holding == HOLDING_RECORD)
            news.bytes = read_sized(&fields);
        cache_update(session->cache, &news, own);
    }
    if (own)
        writes_retire(session->writes, sequence);
    session->view = news.commit;
}

static void apply_feed(gem_session *session, struct slice feed)
{
    for (struct reader reader = reader_of(feed); reader.left > 0;)
        apply_commit(session, reader_of(read_sized(&reader)));
}

static bool ask_view(gem_session *session, bool by_socket, struct reader *answer)
{
    struct buffer *question = channel_begin(session->link->channel, MESSAGE_VIEW);

    write_varint(question, session->feed_position);
    write_varint(question, session->must_see);
    buffer_add_byte(question, by_socket);
    write_varint(question, session->link->pipelined ? UNPINNED : session->pin_floor);
    buffer_add_byte(question, session->outside);
    channel_end(session->link->channel);
    return link_ask(session->link, MESSAGE_VIEW, answer);
}

static bool take_from_stone(gem_session *session)
{
    struct reader answer;

    if (!ask_view(session, !session_shares_memory(session), &answer))
        return false;

    uint64_t view = read_varint(&answer);
    session->feed_position = read_varint(&answer);
    session->durable = read_varint(&answer);
    if (read_byte(&answer) != 0)
        apply_feed(session, read_rest(&answer));
    else
        cache_clear(session->cache);
    /* The stone has judged every commit sent before the question, and the view has those it accepted. */
    writes_retire(session->writes, UINT64_MAX);
    session->view = view;
    return true;
}

static void set_oldest(const gem_session *session, uint64_t view)
{
    atomic_store(&session->link->pin->oldest, view < session->pin_floor ? view : session->pin_floor);
}

static bool take_from_memory(gem_session *session)
{
    const struct link *link = session->link;

    /* A master whose lease has lapsed answers nothing until it has another. */
    if ((session->must_see > atomic_load(&link->feed->durable) || feed_may_be_stale(link->feed)) &&
        !view_await_stone(session))
        return false;
    atomic_store_explicit(&link->pin->outside, session->outside, memory_order_relaxed);
    atomic_store(&link->pin->newest, UNPINNED);
    set_oldest(session, session->view);
    session->durable = atomic_load(&link->feed->durable);
    uint64_t position =
        atomic_load(link->pipelined ? &link->feed->newest_position : &link->feed->durable_position);
    if (atomic_load(&link->seal->epoch) != link->epoch) {
        link->channel->broken = true;
        return false;
    }

    if (position != session->feed_position) {
        if (feed_copy(link->feed, session->feed_position, position, &session->feed)) {
            apply_feed(session, buffer_slice(&session->feed));
            buffer_clear(&session->feed);
            session->feed_position = position;
        } else if (!take_from_stone(session)) {
            return false;
        }
        set_oldest(session, session->view);
    }
    atomic_store(&link->pin->newest, session->view);
    return true;
}

bool view_take(gem_session *session)
{
    if (!link_up(session->link) ||
        !(session_shares_memory(session) ? take_from_memory(session) : take_from_stone(session)))
        return false;
    empty_ranges_clear(&session->empty_ranges);
    session->must_see = 0;
    cache_trim(session->cache);
    return true;
}

static void pin_from(gem_session *session, uint64_t oldest)
{
    if (!link_up(session->link))
        return;
    if (session_shares_memory(session)) {
        set_oldest(session, oldest);
        return;
    }
    /*
     * The stone handles messages in order, so by the time it unpins, it has judged the commits sent before.
     */
    write_varint(channel_begin(session->link->channel, MESSAGE_UNPIN), oldest);
    channel_end(session->link->channel);
    if (!session->link->pipelined)
        link_send(session->link);
}

void view_release(gem_session *session)
{
    pin_from(session, UNPINNED);
}

void view_set_floor(gem_session *session, uint64_t floor)
{
    session->pin_floor = floor;
    pin_from(session, floor < session->view ? floor : session->view);
}

bool view_await_stone(gem_session *session)
{
    struct reader answer;

    return link_up(session->link) && ask_view(session, false, &answer);
}
