/* Takes views, and keeps the session's pin over all of them. On the stone's host that needs no round trip. */
#include "db/session/view.h"

#include "db/session/fetch.h"

enum {
    OWN_COMMIT_TRIES = 4
};

void view_init(struct view *view, gem_session *session)
{
    *view = (struct view){.session = session, .reader.hints = &session->hints};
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

/* Each view reads under a tag of its own, by which the page cache tells one scan from many readers. */
static void move_to(struct view *view, uint64_t commit, uint64_t generation)
{
    gem_session *session = view->session;

    if (generation != view->copies_generation)
        copies_clear(&view->copies);
    if (commit != view->commit || generation != view->copies_generation) {
        copies_age(&view->copies);
        excerpts_clear(view);
    }
    view->commit = view->reader.view = commit;
    view->generation = view->copies_generation = generation;
    view->reader.tag = (uint8_t)((session->link->token + session->views_taken++) % (USED_AGAIN - 1) + 1);
}

/* Moves the view to the latest commit that the session has heard of. */
static void list_as_newest(struct view *view)
{
    gem_session *session = view->session;

    unlist(view);
    move_to(view, session->latest, session->generation);
    view->own_sequence = session->latest_sequence;
    view->past = false;
    view->pinned = true;
    TAILQ_INSERT_TAIL(&session->views, view, link);
}

/* Answers may be taken up out of order. Of two views the later has at least as many of the session's commits.
 */
static void note_latest(gem_session *session, uint64_t commit, uint64_t sequence, uint64_t durable)
{
    if (commit > session->latest)
        session->latest = commit;
    if (sequence > session->latest_sequence)
        session->latest_sequence = sequence;
    if (durable > session->durable)
        session->durable = durable;
}

/* With pins, the stone pins the new view and every one from keep on. */
static bool ask_view(gem_session *session, bool pins, uint64_t keep, bool outside, struct reader *answer)
{
    struct buffer *question = channel_begin(session->link->channel, MESSAGE_VIEW);

    write_varint(question, session->must_see);
    buffer_add_byte(question, pins);
    write_varint(question, keep);
    buffer_add_byte(question, outside);
    channel_end(session->link->channel);
    return link_ask(session->link, MESSAGE_VIEW, answer);
}

static bool take_from_stone(const struct view *view, uint64_t keep)
{
    gem_session *session = view->session;
    const struct link *link = session->link;
    uint64_t sequence = session->sequence;
    struct reader answer;

    if (!ask_view(session, true, keep, view->outside, &answer) || view_is_lost(view))
        return false;

    uint64_t commit = read_varint(&answer);
    uint64_t durable = read_varint(&answer);
    /* On any host, the page cache is given a commit before a session is told of it. */
    if (answer.failed || (link->cache.header != NULL && atomic_load(&link->cache.header->newest) < commit)) {
        link->channel->broken = true;
        return link_fail(session->link, "the stone gave a view that this host's page cache lacks");
    }
    /* The stone has judged every commit sent before the question, and the view has those it accepted. */
    note_latest(session, commit, sequence, durable);
    return true;
}

/* False if the stone is in the middle of publishing one of the session's own commits. */
static bool read_numbers(gem_session *session)
{
    const struct link *link = session->link;
    uint64_t durable = atomic_load(&link->numbers->durable);

    if (!link->pipelined) {
        note_latest(session, durable, session->sequence, durable);
        return true;
    }
    for (int tries = 0; tries < OWN_COMMIT_TRIES; tries++) {
        uint64_t newest = atomic_load(&link->numbers->newest);
        uint64_t sequence = atomic_load(&link->pin->own_sequence);
        if (atomic_load(&link->pin->own_commit) <= newest) {
            note_latest(session, newest, sequence, durable);
            return true;
        }
    }
    return false;
}

static bool take_from_memory(struct view *view)
{
    gem_session *session = view->session;
    const struct link *link = session->link;
    /* A master whose lease has lapsed answers nothing until it has another. */
    bool must_wait = (!link->pipelined && session->must_see > atomic_load(&link->numbers->durable)) ||
                     numbers_may_be_stale(link->numbers);

    do {
        if (must_wait && (!view_await_stone(session) || view_is_lost(view) || !link_up(link)))
            return false;
        atomic_store_explicit(&link->pin->outside, view->outside, memory_order_relaxed);
        atomic_store(&link->pin->newest, UNPINNED);
        atomic_store(&link->pin->oldest, oldest_needed(session));
        must_wait = !read_numbers(session);
    } while (must_wait);
    if (atomic_load(&link->seal->epoch) != link->epoch) {
        link->channel->broken = true;
        return false;
    }
    list_as_newest(view);
    atomic_store_explicit(&link->pin->oldest, oldest_needed(session), memory_order_release);
    atomic_store_explicit(&link->pin->newest, session->latest, memory_order_release);
    return true;
}

/* Until it has its commit, the view is listed at an earlier one, so that no other narrows the pin past it. */
bool view_take(struct view *view)
{
    gem_session *session = view->session;
    bool from_memory = session_shares_memory(session);

    unlist(view);

    uint64_t keep = oldest_needed(session);
    list_as_newest(view);
    if (!link_up(session->link) || !(from_memory ? take_from_memory(view) : take_from_stone(view, keep))) {
        unlist(view);
        view->generation = 0;
        return false;
    }
    if (!from_memory)
        list_as_newest(view);
    if (!view_is_transient(view)) {
        copies_age(&view->copies);
        copies_sweep(&view->copies);
    }
    session->must_see = 0;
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
    move_to(view, commit, other->generation);
    view->own_sequence = other->own_sequence;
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
    if (!view_is_transient(view)) {
        copies_clear(&view->copies);
        excerpts_clear(view);
    }
    if (was_pinned && !view->session->link->pipelined)
        views_update_pin(view->session);
}

void view_end(struct view *view)
{
    view->outside = false;
    view_release(view);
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

    return link_up(session->link) && ask_view(session, false, UNPINNED, false, &answer);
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
