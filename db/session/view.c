/* Taking a view: pinning it, and replaying the feed into the cache. On the stone's host it needs no round
 * trip. */
#include "db/session/view.h"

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
        session->cache_sequence = sequence;
    session->cache_commit = news.commit;
}

static void apply_feed(gem_session *session, struct slice feed)
{
    for (struct reader reader = reader_of(feed); reader.left > 0;)
        apply_commit(session, reader_of(read_sized(&reader)));
}

void view_init(struct view *view, TALLOC_CTX *owner, gem_session *session)
{
    *view = (struct view){.session = session, .queries.owner = owner, .last_found.owner = owner};
    view->cache = cache_new(owner, 0);
}

static uint64_t oldest_needed(const gem_session *session)
{
    const struct view *view;

    TAILQ_FOREACH (view, &session->views, link) {
        if (!view_is_lost(view))
            return view->commit < session->pin_floor ? view->commit : session->pin_floor;
    }
    return session->pin_floor;
}

static void unlist(struct view *view)
{
    if (view->pinned)
        TAILQ_REMOVE(&view->session->views, view, link);
    view->pinned = false;
}

/* Moves the view to the commit that the session's cache is at. */
static void list_as_newest(struct view *view)
{
    gem_session *session = view->session;

    unlist(view);
    view->commit = session->cache_commit;
    view->own_sequence = session->cache_sequence;
    view->generation = session->generation;
    view->past = false;
    view->pinned = true;
    TAILQ_INSERT_TAIL(&session->views, view, link);
}

static bool ask_view(gem_session *session, bool by_socket, bool outside, struct reader *answer)
{
    struct buffer *question = channel_begin(session->link->channel, MESSAGE_VIEW);

    write_varint(question, session->feed_position);
    write_varint(question, session->must_see);
    buffer_add_byte(question, by_socket);
    write_varint(question, session->link->pipelined ? oldest_needed(session) : session->pin_floor);
    buffer_add_byte(question, outside);
    channel_end(session->link->channel);
    return link_ask(session->link, MESSAGE_VIEW, answer);
}

static bool take_from_stone(struct view *view)
{
    gem_session *session = view->session;
    uint64_t asked_from = session->feed_position;
    uint64_t sequence = session->sequence;
    struct reader answer;

    if (!ask_view(session, !session_shares_memory(session), view->outside, &answer) || view_is_lost(view))
        return false;

    uint64_t commit = read_varint(&answer);
    uint64_t position = read_varint(&answer);
    if (commit < session->cache_commit)
        return true;
    session->durable = read_varint(&answer);
    if (read_byte(&answer) != 0 && session->feed_position == asked_from)
        apply_feed(session, read_rest(&answer));
    else if (session->feed_position != position || commit != session->cache_commit)
        cache_clear(session->cache);
    session->feed_position = position;
    session->cache_commit = commit;
    /* The stone has judged every commit sent before the question, and the view has those it accepted. */
    if (sequence > session->cache_sequence)
        session->cache_sequence = sequence;
    return true;
}

static bool take_from_memory(struct view *view)
{
    gem_session *session = view->session;
    const struct link *link = session->link;

    /* A master whose lease has lapsed answers nothing until it has another. */
    if ((session->must_see > atomic_load(&link->feed->durable) || feed_may_be_stale(link->feed)) &&
        (!view_await_stone(session) || view_is_lost(view)))
        return false;
    atomic_store_explicit(&link->pin->outside, view->outside, memory_order_relaxed);
    atomic_store(&link->pin->newest, UNPINNED);
    atomic_store(&link->pin->oldest, oldest_needed(session));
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
        } else if (!take_from_stone(view)) {
            return false;
        }
        list_as_newest(view);
        atomic_store(&link->pin->oldest, oldest_needed(session));
    }
    atomic_store(&link->pin->newest, session->cache_commit);
    return true;
}

bool view_take(struct view *view)
{
    gem_session *session = view->session;

    list_as_newest(view);
    if (!link_up(session->link) ||
        !(session_shares_memory(session) ? take_from_memory(view) : take_from_stone(view))) {
        unlist(view);
        view->generation = 0;
        return false;
    }
    list_as_newest(view);
    session->must_see = 0;
    cache_trim(session->cache);
    return true;
}

/* Between transactions a session moves to a new stone without a word, unless it had locks. */
bool view_take_anywhere(struct view *view)
{
    bool taken =
        view_take(view) || (!link_up(view->session->link) && session_login(view->session) && view_take(view));

    if (view->session->locks_lost)
        view->generation = 0;
    return taken;
}

void view_look_back(struct view *view, const struct view *other, uint64_t commit)
{
    unlist(view);
    view->commit = commit;
    view->own_sequence = other->own_sequence;
    view->generation = other->generation;
    view->past = commit != other->commit;
}

void view_share(struct view *view, struct view *other)
{
    view_look_back(view, other, other->commit);
    view->pinned = true;
    TAILQ_INSERT_AFTER(&view->session->views, other, view, link);
}

void view_release(struct view *view)
{
    bool was_pinned = view->pinned;

    unlist(view);
    if (was_pinned && !view->session->link->pipelined)
        views_update_pin(view->session);
}

void views_update_pin(gem_session *session)
{
    if (!link_up(session->link))
        return;
    if (session_shares_memory(session)) {
        atomic_store(&session->link->pin->oldest, oldest_needed(session));
        return;
    }
    write_varint(channel_begin(session->link->channel, MESSAGE_UNPIN), oldest_needed(session));
    channel_end(session->link->channel);
    if (!session->link->pipelined)
        link_send(session->link);
}

bool view_await_stone(gem_session *session)
{
    struct reader answer;

    return link_up(session->link) && ask_view(session, false, false, &answer);
}

struct buffer *view_begin_question(const struct view *view, enum message_type type)
{
    if (view_is_lost(view) || !link_up(view->session->link))
        session_lost(view->session);
    return channel_begin(view->session->link->channel, type);
}

struct reader view_ask(const struct view *view, enum message_type type)
{
    struct link *link = view->session->link;
    struct reader answer;

    channel_end(link->channel);
    if (!link_ask(link, type, &answer) || view_is_lost(view))
        session_lost(view->session);
    return answer;
}

void view_distrust_stone(const struct view *view)
{
    view->session->link->channel->broken = true;
    session_lost(view->session);
}
