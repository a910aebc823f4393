/* Swaps a transaction's state for another's, and gives read-only views of what the stone has retained. */
#include "db/session/past.h"

#include <gempool/continuation.h>
#include <inttypes.h>

enum {
    CACHE_SHARE = 8 /* the cache of an older view is this part of the main one's size */
};

/* What is swapped. */
struct aside {
    struct writes *writes;
    struct footprint reads;
    struct keymap relied;
    gem_isolation isolation;
    bool reads_strongly;
    uint64_t appends;
    int levels_aside;
};

struct visit {
    gem_session *session;
    struct aside aside;
    gem_callback *body;
    void *data;
};

gem_session *past_session(const char *function)
{
    gem_session *session = session_for_reading();

    if (session->outside)
        gem_raise_hint(GEM_USAGE_ERROR, "call gem_begin first", "%s was called outside a transaction",
                       function);
    if (session->levels_aside > 0)
        gem_raise(GEM_USAGE_ERROR, "%s cannot be called inside gem_within or gem_as_of", function);
    if (session->sees_sent)
        session_set_back(session, SETBACK_STALE);
    /* A timestamp that is given out must not be one that a crash could give another meaning (invariant 1). */
    if (session->newest_seen < session->view)
        session->newest_seen = session->view;
    return session;
}

static struct aside swap(gem_session *session, struct aside other)
{
    struct aside aside = {session->writes,         session->reads,   session->relied,      session->isolation,
                          session->reads_strongly, session->appends, session->levels_aside};

    session->writes = other.writes;
    session->reads = other.reads;
    session->relied = other.relied;
    session->isolation = other.isolation;
    session->reads_strongly = other.reads_strongly;
    session->appends = other.appends;
    session->levels_aside = other.levels_aside;
    session->read_round++;
    empty_ranges_clear(&session->empty_ranges);
    return aside;
}

static void run_body(void *data)
{
    const struct visit *visit = data;

    visit->body(visit->data);
}

static void come_back(void *data)
{
    const struct visit *visit = data;
    gem_session *session = visit->session;

    gem_use(session);
    records_discard(session);
    session->in_past = false;
    session->park = 0;

    struct aside inner = swap(session, visit->aside);
    keymap_clear(&inner.relied, NULL);
    talloc_free(inner.writes);
}

void past_run(gem_session *session, uint64_t view, gem_callback *body, void *data)
{
    struct visit visit = {session, .body = body, .data = data};
    int level = gem_transaction_level();

    if (level == GEM_LEVEL_LIMIT)
        gem_raise(GEM_LIMIT_ERROR, "transactions can be nested to %d levels", GEM_LEVEL_LIMIT);
    session->in_past = view != session->view;
    if (session->in_past && session->past_view != view) {
        cache_clear(session->past_cache);
        session->past_cache->limit = session->cache->limit / CACHE_SHARE;
        session->past_view = view;
    }

    struct writes *writes = writes_new(session);
    visit.aside = swap(session, (struct aside){.writes = writes,
                                               .reads.operations.owner = writes,
                                               .isolation = session->isolation,
                                               .levels_aside = level});
    gem_ensure(run_body, come_back, &visit);
}

int64_t gem_timestamp(void)
{
    const gem_session *session = session_current();

    if (session->levels_aside > 0)
        return timestamp_of_view(session_read_view(session));
    return timestamp_of_view(past_session("gem_timestamp")->view);
}

/* Returns the oldest view that is retained. */
static uint64_t ask_retained(gem_session *session, int64_t time_ms, uint64_t *view_then)
{
    struct reader answer;

    if (!link_up(session->link))
        session_lost(session);
    write_signed(channel_begin(session->link->channel, MESSAGE_RETAINED), time_ms);
    channel_end(session->link->channel);
    if (!link_ask(session->link, MESSAGE_RETAINED, &answer))
        session_lost(session);
    *view_then = read_varint(&answer);
    return read_varint(&answer);
}

int64_t gem_timestamp_of_time(int64_t time_ms)
{
    gem_session *session = past_session("gem_timestamp_of_time");
    uint64_t view;

    ask_retained(session, time_ms, &view);
    return view == UNPINNED ? 0 : timestamp_of_view(view < session->view ? view : session->view);
}

struct look {
    gem_session *session;
    int64_t timestamp;
    gem_callback *body;
    void *data;
};

static void look_only(void *data)
{
    const struct look *look = data;

    look->body(look->data);
    if (commit_has_writes(look->session))
        gem_raise(GEM_USAGE_ERROR,
                  "the view of gem_as_of is read-only: the changes made in it are discarded");
}

/* A plain session pins the view before it asks, so that it lasts. A request is too short to need to. */
static void look_back(void *data)
{
    const struct look *look = data;
    gem_session *session = look->session;
    uint64_t view = view_of_timestamp(look->timestamp);
    uint64_t unused;

    if (look->timestamp <= 0 || view > session->view)
        gem_raise(GEM_RANGE_ERROR, "%" PRId64 " is not a timestamp up to this view's", look->timestamp);
    if (!session->link->pipelined)
        view_set_floor(session, view);
    if (view < session->view && view < ask_retained(session, 0, &unused))
        gem_raise(GEM_RANGE_ERROR, "timestamp %" PRId64 " is not retained: see retention and retention-limit",
                  look->timestamp);
    past_run(session, view, look_only, data);
}

static void unpin(void *data)
{
    gem_session *session = ((const struct look *)data)->session;

    if (!session->link->pipelined)
        view_set_floor(session, UNPINNED);
}

void gem_as_of(int64_t timestamp, gem_callback *body, void *data)
{
    if (body == NULL)
        gem_raise(GEM_USAGE_ERROR, "gem_as_of was given NULL");
    gem_ensure(look_back, unpin, &(struct look){past_session("gem_as_of"), timestamp, body, data});
}
