/* A session's life: logging in, losing the stone, and the ids that it has been given. */
#include "db/session/session.h"

#include <poll.h>

#include "db/core/clock.h"
#include "db/core/exception.h"
#include "db/core/interrupts.h"
#include "db/core/log.h"
#include "db/session/events.h"

enum {
    DEFAULT_CACHE_SIZE = 64 << 20,
    FIRST_ID_BLOCK = 64,
    ID_BLOCK_AFTER_PASSING = 16, /* sessions that keep passing each other waste the rest of each block */
    LOGIN_AGAIN_MS = 20
};

/* The transactions go first, since they use the rest. */
static int free_session(gem_session *session)
{
    talloc_free(session->transactions);
    holdings_clear(&session->holdings);
    return 0;
}

gem_session *session_new(TALLOC_CTX *owner, const char *home, const char *label)
{
    gem_session *session = must(talloc(owner, gem_session));

    *session = (gem_session){.generation = 1,
                             .shared_memory = true,
                             .pin_floor = UNPINNED,
                             .id_block = FIRST_ID_BLOCK,
                             .hooks.owner = session};
    TAILQ_INIT(&session->views);
    session->link = link_new(session, home, label);
    session->large = large_records_new(session, DEFAULT_CACHE_SIZE);
    session->sighting = must(talloc_zero(session, struct sighting));
    session->space = space_new(session);
    talloc_set_destructor(session, free_session);
    return session;
}

bool session_login(gem_session *session)
{
    /*
     * A new stone reuses the numbers of commits that were never durable, so nothing of the old view is kept.
     */
    large_records_clear(session->large);
    session->generation++;
    session->latest_sequence = session->sequence;
    session->latest = session->durable = session->ids_left = 0;
    session->must_see = 0;
    session->pin_floor = UNPINNED;
    session->locks_lost |= holdings_clear(&session->holdings);
    for (int64_t began = clock_ms(); !link_login(session->link) || !events_resume(session);) {
        if (session->awaits_stone == NULL || !session->awaits_stone(clock_ms() - began))
            return false;
        poll(NULL, 0, LOGIN_AGAIN_MS);
    }
    return true;
}

void session_lost(gem_session *session)
{
    const struct link *link = session->link;

    /* The session may have logged in again since, and the views taken since then are sound. */
    if (!link_up(link))
        session->generation++;
    if (link->pipelined)
        escape(session);
    if (link_up(link) && gem_timed_out())
        interrupts_raise_timeout();

    bool had_locks = holdings_clear(&session->holdings) || session->locks_lost;
    session->locks_lost = false;
    gem_raise_hint(
        GEM_VIEW_LOST, "abort, then run the transaction again",
        "the session lost its stone, and this transaction%s with it: nothing of it was committed%s%s",
        had_locks ? " and the session's locks" : "", link->failure != NULL ? "; " : "",
        link->failure != NULL ? link->failure : "");
}

bool session_await_event(gem_session *session, enum message_type type, struct message *event)
{
    while (link_await_event(session->link) && inbox_next(&session->link->events, event)) {
        if (event->type == type)
            return true;
    }
    return false;
}

static void ask_for_ids(gem_session *session)
{
    uint64_t generation = session->generation;
    uint64_t count = session->id_block;
    struct reader answer;

    if (!link_up(session->link))
        session_lost(session);
    write_varint(channel_begin(session->link->channel, MESSAGE_IDS), count);
    channel_end(session->link->channel);
    if (!link_ask(session->link, MESSAGE_IDS, &answer) || session->generation != generation)
        session_lost(session);

    /* Another transaction may have been given a block while this one waited. */
    if (session->ids_left > 0)
        return;
    session->next_id = read_varint(&answer);
    session->ids_left = count;
    if (session->id_block < ID_BLOCK_LIMIT)
        session->id_block *= 2;
}

uint64_t session_new_id(gem_session *session)
{
    if (session->ids_left == 0)
        ask_for_ids(session);
    session->ids_left--;
    return session->next_id++;
}

void session_pass_id(gem_session *session, uint64_t id)
{
    if (session->next_id <= id) {
        session->ids_left = 0;
        session->id_block = ID_BLOCK_AFTER_PASSING;
    }
}
