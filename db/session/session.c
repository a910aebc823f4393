/* A session's life: logging in and out, options, and being the thread's current one. */
#include "db/session/session.h"

#include <errno.h>
#include <poll.h>
#include <stdio.h>

#include "db/core/clock.h"
#include "db/core/exception.h"
#include "db/core/home.h"
#include "db/core/log.h"
#include "db/session/records.h"

enum {
    DEFAULT_CACHE_SIZE = 64 << 20,
    FIRST_ID_BLOCK = 64,
    LOGIN_AGAIN_MS = 20
};

static _Thread_local gem_session *current;

gem_commit_hook *session_login_hook;

gem_session *gem_use(gem_session *session)
{
    gem_session *previous = current;

    current = session;
    /* Forked work has a space but no session, and keeps it when it only asks which session is current. */
    if (session != NULL || previous != NULL)
        space_use(session != NULL ? session->space : NULL);
    return previous;
}

static int free_session(gem_session *session)
{
    session_end_transaction(session, false);
    holdings_clear(&session->own_holdings);
    if (current == session)
        gem_use(NULL);
    return 0;
}

gem_session *session_new(TALLOC_CTX *owner, const char *home, const char *label)
{
    gem_session *session = must(talloc(owner, gem_session));

    *session = (gem_session){.scratch.owner = session,
                             .transaction = 1,
                             .read_round = 1,
                             .assertions.owner = session,
                             .shared_memory = true,
                             .pin_floor = UNPINNED,
                             .feed.owner = session,
                             .standing = STANDING_NONE,
                             .reads.operations.owner = session,
                             .lent.owner = session,
                             .id_block = FIRST_ID_BLOCK,
                             .queries.owner = session,
                             .hooks.owner = session,
                             .conflicts.owner = session,
                             .holdings = &session->own_holdings,
                             .last_found.owner = session};
    session->link = link_new(session, home, label);
    session->cache = cache_new(session, DEFAULT_CACHE_SIZE);
    session->past_cache = cache_new(session, 0);
    session->writes = writes_new(session);
    session->space = space_new(session);
    talloc_set_destructor(session, free_session);
    return session;
}

bool session_login(gem_session *session)
{
    /*
     * A new stone reuses the numbers of commits that were never durable, so nothing of the old view is kept.
     */
    cache_clear(session->cache);
    cache_clear(session->past_cache);
    writes_retire(session->writes, UINT64_MAX);
    session->view = session->durable = session->feed_position = session->ids_left = 0;
    session->must_see = 0;
    session->pin_floor = UNPINNED;
    session->locks_lost |= holdings_clear(&session->own_holdings);
    for (int64_t began = clock_ms(); !link_login(session->link) || !events_resume(session);) {
        if (session->awaits_stone == NULL || !session->awaits_stone(clock_ms() - began))
            return false;
        poll(NULL, 0, LOGIN_AGAIN_MS);
    }
    return true;
}

gem_session *gem_login(const char *home)
{
    TALLOC_CTX *temporary = must(talloc_new(NULL));
    char reason[512];
    char *error;

    const char *path = home_locate(temporary, home, &error);
    if (path != NULL) {
        gem_session *session = session_new(temporary, path, program_invocation_short_name);
        session->link->starts_stone = true;
        if (session_login(session)) {
            talloc_steal(NULL, session);
            talloc_free(temporary);
            gem_use(session);
            if (session_login_hook != NULL)
                gem_add_commit_hook(session_login_hook, NULL);
            gem_begin();
            return session;
        }
        error = session->link->failure;
    }
    snprintf(reason, sizeof reason, "%s", error);
    talloc_free(temporary);
    gem_raise(GEM_REPOSITORY_ERROR, "cannot log in: %s", reason);
}

void gem_logout(gem_session *session)
{
    if (session != NULL && session->link->pipelined)
        gem_raise(GEM_USAGE_ERROR, "a gem's own session cannot be logged out");
    if (session != NULL && (space_interrupted(session->space) || session->in_hooks ||
                            session->levels_aside > 0 || events_dispatching(session)))
        gem_raise(GEM_USAGE_ERROR, "a session cannot be logged out in the middle of one of its own calls");
    talloc_free(session);
}

gem_session *session_current(void)
{
    if (current == NULL)
        gem_raise_hint(GEM_USAGE_ERROR, "call gem_login first", "this thread has no current session");
    return current;
}

gem_session *session_plain(const char *function)
{
    gem_session *session = session_current();

    if (session->link->pipelined)
        gem_raise_hint(GEM_USAGE_ERROR, "return to commit, and call gem_refuse to abort",
                       "%s cannot be called in a request or a migration", function);
    return session;
}

void session_set_back(gem_session *session, enum setback setback)
{
    session->setback = setback;
    escape(session);
}

void session_lost(gem_session *session)
{
    struct link *link = session->link;

    /* A session that had already lost its view may have logged in again since, and that link is sound. */
    if (session->standing != STANDING_LOST && link->channel != NULL)
        link->channel->broken = true;
    session->standing = STANDING_LOST;
    if (link->pipelined)
        session_set_back(session, SETBACK_LOST);

    bool had_locks = holdings_clear(&session->own_holdings) || session->locks_lost;
    session->locks_lost = false;
    gem_raise_hint(GEM_VIEW_LOST, "call gem_abort, then run the transaction again",
                   "the stone was lost, and this transaction%s with it: nothing of it was committed%s%s",
                   had_locks ? " and the session's locks" : "", link->failure != NULL ? "; " : "",
                   link->failure != NULL ? link->failure : "");
}

static gem_session *session_for(size_t size)
{
    gem_session *session = session_current();
    const struct link *link = session->link;

    if (session->standing == STANDING_NONE)
        gem_raise_hint(GEM_USAGE_ERROR, "in an application, use objects in a handler or a migration",
                       "there is no transaction to use objects in");
    if (!link->pipelined && (link->pin == NULL || link->backlog != 0 || atomic_load(&link->pin->attention)))
        events_attend(session);
    space_expect(size);
    if (session->standing != STANDING_LOST && session_is_viewless(session) && transaction_take_view(session))
        view_release(session);
    if (session->standing == STANDING_LOST)
        session_lost(session);
    return session;
}

gem_session *session_for_reading(void)
{
    return session_for(0);
}

gem_session *session_for_writing(size_t size)
{
    gem_session *session = session_for(size);

    if (session->standing == STANDING_REFUSED)
        gem_raise_hint(GEM_USAGE_ERROR, "call gem_abort", "this transaction's commit was refused");
    return session;
}

static void forget_reads(gem_session *session, bool committed)
{
    session->standing = STANDING_NONE;
    if (space_interrupted(session->space))
        records_keep_lent(session);
    if (session->end_cursors != NULL)
        session->end_cursors(session, !committed);
    records_take_back(session, 0);
    buffer_clear(&session->lent);
    session->writes->outermost->dependencies.size = 0;
    footprint_clear(&session->reads);
    session->read_round++;
    buffer_clear(&session->assertions);
    keymap_clear(&session->relied, NULL);
    empty_ranges_clear(&session->empty_ranges);
    session->newest_seen = 0;
    session->has_read = session->reads_strongly = session->outlived_view = false;
    record_release(session->summed);
    session->summed = NULL;
    session->transaction++;
}

void session_end_transaction(gem_session *session, bool committed)
{
    forget_reads(session, committed);
    writes_discard(session->writes);
    space_reset(session->space);
}

void session_carry_over(gem_session *session)
{
    forget_reads(session, false);
    space_reset(session->space);
    records_keep_only_new(session);
    session->outlived_view = true;
}

uint64_t session_new_id(gem_session *session)
{
    struct reader answer;

    if (session->ids_left == 0) {
        write_varint(channel_begin(session->link->channel, MESSAGE_IDS), session->id_block);
        channel_end(session->link->channel);
        if (!link_ask(session->link, MESSAGE_IDS, &answer))
            session_lost(session);
        session->next_id = read_varint(&answer);
        session->ids_left = session->id_block;
        if (session->id_block < ID_BLOCK_LIMIT)
            session->id_block *= 2;
    }
    session->ids_left--;
    return session->next_id++;
}
