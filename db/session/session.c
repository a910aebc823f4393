/* A session's life: logging in and out, options, and being the thread's current one. */
#include "db/session/session.h"

#include <errno.h>
#include <inttypes.h>
#include <stdio.h>

#include "db/core/exception.h"
#include "db/core/home.h"
#include "db/core/log.h"
#include "db/session/records.h"

enum {
    DEFAULT_CACHE_SIZE = 64 << 20,
    SMALLEST_SPACE = 64 << 10,
    FIRST_ID_BLOCK = 64
};

static _Thread_local gem_session *current;

gem_session *gem_use(gem_session *session)
{
    gem_session *previous = current;

    current = session;
    space_use(session != NULL ? session->space : NULL);
    return previous;
}

static int free_session(gem_session *session)
{
    session_end_transaction(session, false);
    if (current == session)
        gem_use(NULL);
    return 0;
}

gem_session *session_new(TALLOC_CTX *owner, const char *home, const char *label)
{
    gem_session *session = must(talloc(owner, gem_session));

    *session = (gem_session){.scratch.owner = session,
                             .transaction = 1,
                             .shared_memory = true,
                             .pin_floor = UNPINNED,
                             .feed.owner = session,
                             .standing = STANDING_NONE,
                             .reads.operations.owner = session,
                             .lent.owner = session,
                             .id_block = FIRST_ID_BLOCK,
                             .queries.owner = session,
                             .last_found.owner = session};
    session->link = link_new(session, home, label);
    session->cache = cache_new(session, DEFAULT_CACHE_SIZE);
    session->writes = writes_new(session);
    session->space = space_new(session);
    talloc_set_destructor(session, free_session);
    return session;
}

bool session_login(gem_session *session)
{
    /* A new stone reuses the numbers of commits that were never durable, so nothing of the old view is kept.
     */
    cache_clear(session->cache);
    writes_retire(session->writes, UINT64_MAX);
    session->view = session->durable = session->feed_position = session->ids_left = 0;
    session->pin_floor = UNPINNED;
    return link_login(session->link);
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
    talloc_free(session);
}

gem_session *session_current(void)
{
    if (current == NULL)
        gem_raise_hint(GEM_USAGE_ERROR, "call gem_login first", "this thread has no current session");
    return current;
}

void session_lost(gem_session *session)
{
    session->standing = STANDING_LOST;
    if (session->link->channel != NULL)
        session->link->channel->broken = true;
    if (session->link->pipelined)
        escape(session);
    gem_raise_hint(GEM_VIEW_LOST, "call gem_abort, then run the transaction again",
                   "the stone was lost, and this transaction with it: nothing of it was committed");
}

static gem_session *session_for(size_t size)
{
    gem_session *session = session_current();

    if (session->standing == STANDING_NONE)
        gem_raise_hint(GEM_USAGE_ERROR, "in an application, use objects in a handler or a migration",
                       "there is no transaction to use objects in");
    if (session->standing == STANDING_LOST)
        session_lost(session);
    space_expect(size);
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

void session_end_transaction(gem_session *session, bool committed)
{
    session->standing = STANDING_NONE;
    if (session->end_cursors != NULL)
        session->end_cursors(session, !committed);
    records_take_back(session, 0);
    buffer_clear(&session->lent);
    writes_discard(session->writes);
    writes_top(session->writes)->dependencies.size = 0;
    footprint_clear(&session->reads);
    space_reset(session->space);
    session->newest_seen = 0;
    session->has_read = false;
    record_release(session->summed);
    session->summed = NULL;
    session->transaction++;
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

static int64_t within(int64_t value, int64_t least, int64_t most, const char *name)
{
    if (value < least || value > most)
        gem_raise(GEM_RANGE_ERROR, "%s must be from %" PRId64 " to %" PRId64 ", not %" PRId64, name, least,
                  most, value);
    return value;
}

void gem_set_option(gem_option option, int64_t value)
{
    gem_session *session = session_current();

    switch (option) {
    case GEM_OPTION_ISOLATION:
        if (session->has_read)
            gem_raise_hint(GEM_USAGE_ERROR, "set it straight after a login, commit or abort",
                           "the isolation cannot change once the transaction has read");
        session->isolation = (gem_isolation)within(value, GEM_SNAPSHOT, GEM_SERIALIZABLE, "the isolation");
        break;
    case GEM_OPTION_CACHE_SIZE:
        session->cache->limit = (size_t)within(value, 0, INT64_MAX, "the cache size");
        break;
    case GEM_OPTION_SPACE_SIZE:
        space_set_size(session->space, (size_t)within(value, SMALLEST_SPACE, INT64_MAX, "the space's size"));
        break;
    case GEM_OPTION_SPACE_THRESHOLD:
        space_set_threshold(session->space, (unsigned)within(value, 1, 100, "the space's threshold"));
        break;
    case GEM_OPTION_SHARED_MEMORY:
        if (session->link->pipelined)
            gem_raise(GEM_USAGE_ERROR, "in a gem, this is the setting shared-memory");
        session->shared_memory = value != 0;
        break;
    default:
        gem_raise(GEM_RANGE_ERROR, "there is no option %d", (int)option);
    }
}
