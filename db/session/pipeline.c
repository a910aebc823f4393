/* Keeps track of the commits that await verdicts, and of the views they need pinned. */
#include "db/session/pipeline.h"

#include "db/core/log.h"

enum {
    QUEUE_LIMIT = 256 << 10
};

struct pipeline {
    gem_session *session;
    bool has_view;

    uint64_t oldest;               /* the first sequence number without a verdict */
    uint64_t views[COMMIT_WINDOW]; /* by sequence number; UNPINNED once answered */
};

struct pipeline *pipeline_new(gem_session *session)
{
    struct pipeline *pipeline = must(talloc_zero(session, struct pipeline));

    pipeline->session = session;
    session->link->pipelined = true;
    return pipeline;
}

bool pipeline_login(struct pipeline *pipeline)
{
    pipeline->has_view = false;
    pipeline->oldest = pipeline->session->sequence + 1;
    return session_login(pipeline->session);
}

bool pipeline_landed(const struct pipeline *pipeline, uint64_t sequence)
{
    return receipt_has(&pipeline->session->link->receipt, sequence);
}

bool pipeline_has_room(const struct pipeline *pipeline)
{
    /*
     * A dependency must still be in the stone's receipt, and no commit depends on one that has its verdict.
     */
    return pipeline->session->sequence + 1 - pipeline->oldest < COMMIT_WINDOW;
}

static void set_floor(const struct pipeline *pipeline)
{
    gem_session *session = pipeline->session;

    session->pin_floor =
        pipeline->oldest <= session->sequence ? pipeline->views[pipeline->oldest % COMMIT_WINDOW] : UNPINNED;
}

bool pipeline_begin(struct pipeline *pipeline, gem_isolation isolation, bool sees_sent,
                    struct holdings *holdings)
{
    gem_session *session = pipeline->session;

    /*
     * Through the socket a view costs a round trip, so one serves all the requests that had arrived by then.
     */
    if (!link_up(session->link) ||
        ((session_shares_memory(session) || !pipeline->has_view || pipeline->session->view_is_stale) &&
         !view_take(session)))
        return false;
    pipeline->has_view = true;
    pipeline->session->view_is_stale = false;
    session->isolation = isolation;
    session->sees_sent = sees_sent && writes_any_sent(session->writes);
    session->standing = STANDING_OPEN;
    if (session->result != GEM_RESULT_NONE)
        commit_note_result(session, GEM_RESULT_NONE, (struct slice){0});
    if (holdings->login != session->link->logins)
        holdings_clear(holdings);
    holdings->login = session->link->logins;
    session->holdings = holdings;
    return true;
}

uint64_t pipeline_submit(struct pipeline *pipeline, struct footprint *touched)
{
    gem_session *session = pipeline->session;
    bool writes = commit_has_writes(session);

    if (!writes && writes_top(session->writes)->dependencies.size == 0 &&
        session->newest_seen <= session->durable && !session->reads_strongly &&
        !holdings_any(session->holdings))
        return 0;

    struct slice operations = commit_queue(session, session->view, false);
    if (touched != NULL)
        footprint_add_operations(touched, operations);
    if (writes) {
        commit_drop_unreachable(session);
        writes_seal(session->writes, session->sequence);
    }
    pipeline->views[session->sequence % COMMIT_WINDOW] = session->view;
    set_floor(pipeline);
    if (channel_unsent(session->link->channel) > QUEUE_LIMIT)
        link_send(session->link);
    return session->sequence;
}

void pipeline_end(struct pipeline *pipeline)
{
    session_end_transaction(pipeline->session, false);
    pipeline->session->holdings = &pipeline->session->own_holdings;
}

void pipeline_rest(struct pipeline *pipeline)
{
    if (pipeline->has_view || session_shares_memory(pipeline->session))
        view_release(pipeline->session);
    pipeline->has_view = false;
    link_send(pipeline->session->link);
}

void pipeline_await_refusals(struct pipeline *pipeline)
{
    gem_session *session = pipeline->session;

    /* Taking a view retires the commits that the feed shows were accepted, which is usually all of them. */
    pipeline->has_view = view_take(session);
    if (pipeline->has_view && writes_any_sent(session->writes)) {
        view_await_stone(session);
        pipeline->session->view_is_stale = true;
    }
}

void pipeline_unlock(struct pipeline *pipeline)
{
    locks_queue_retry_unlock(pipeline->session, 0, RETRY_SHORT);
}

static void note_verdict(struct pipeline *pipeline, const struct verdict *verdict)
{
    gem_session *session = pipeline->session;

    if (verdict->outcome != OUTCOME_ACCEPTED)
        writes_refuse(session->writes, verdict->sequence);
    pipeline->views[verdict->sequence % COMMIT_WINDOW] = UNPINNED;
    while (pipeline->oldest <= session->sequence &&
           pipeline->views[pipeline->oldest % COMMIT_WINDOW] == UNPINNED)
        pipeline->oldest++;
    set_floor(pipeline);
}

bool pipeline_next_event(struct pipeline *pipeline, struct pipeline_event *event)
{
    struct message message;

    if (!inbox_next(&pipeline->session->link->events, &message))
        return false;
    event->type = message.type;
    if (message.type == MESSAGE_VERDICT) {
        event->verdict = commit_read_verdict(&message.fields);
        note_verdict(pipeline, &event->verdict);
    } else if (message.type == MESSAGE_LOCK_WAIT) {
        event->wait = locks_read_outcome(&message.fields);
    }
    /* Whatever it tells of, the view that the next transaction takes must include. */
    pipeline->session->view_is_stale = true;
    return true;
}
