/* Keeps track of the commits that await verdicts, and of the views they need pinned. */
#include "db/transaction/pipeline.h"

#include "db/core/log.h"
#include "db/transaction/retry.h"

enum {
    QUEUE_LIMIT = 256 << 10
};

struct pipeline {
    gem_session *session;
    struct sent *sent;
    struct view latest; /* without shared memory, the view that transactions share until the next rest */
    uint64_t rests;
    bool pin_is_stale; /* the stone keeps more for this session than it may need */

    uint64_t oldest;               /* the first sequence number without a verdict */
    uint64_t views[COMMIT_WINDOW]; /* by sequence number; UNPINNED once answered */
};

static int free_pipeline(struct pipeline *pipeline)
{
    view_release(&pipeline->latest);
    return 0;
}

struct pipeline *pipeline_new(gem_session *session)
{
    struct pipeline *pipeline = must(talloc_zero(session, struct pipeline));

    pipeline->session = session;
    pipeline->sent = sent_new(pipeline, session->space);
    view_init(&pipeline->latest, pipeline, session);
    session->link->pipelined = true;
    talloc_set_destructor(pipeline, free_pipeline);
    return pipeline;
}

bool pipeline_login(struct pipeline *pipeline)
{
    view_release(&pipeline->latest);
    sent_retire(pipeline->sent, pipeline->session->sequence);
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
     * A dependency must still be in the stone's receipt, and no commit names one that has its verdict.
     */
    return pipeline->session->sequence + 1 - pipeline->oldest < COMMIT_WINDOW;
}

/* Through the socket a view costs a round trip, so one serves all the requests that had arrived by then. */
static bool take_view(struct pipeline *pipeline, struct view *view)
{
    gem_session *session = pipeline->session;

    pipeline->pin_is_stale = true;
    if (session_shares_memory(session))
        return view_take(view);
    if (pipeline->latest.pinned && !session->view_is_stale && link_up(session->link)) {
        view_share(view, &pipeline->latest);
        return true;
    }
    view_release(&pipeline->latest);
    session->view_is_stale = false;

    uint64_t rests = pipeline->rests;
    if (!view_take(view))
        return false;
    /* After a rest, requests may have arrived that this view is too old for (invariant 3). */
    if (pipeline->rests == rests)
        view_share(&pipeline->latest, view);
    return true;
}

bool pipeline_begin(struct pipeline *pipeline, struct transaction *transaction, gem_isolation isolation,
                    bool sees_sent, struct holdings *holdings)
{
    const gem_session *session = pipeline->session;

    transaction->setback = SETBACK_LOST;
    if (!take_view(pipeline, &transaction->view))
        return false;
    if (sees_sent)
        sent_reader_open(&transaction->sent, pipeline->sent, transaction->view.own_sequence,
                         session->sequence);
    else
        sent_retire(pipeline->sent, transaction->view.own_sequence);
    transaction->isolation = isolation;
    transaction->standing = STANDING_OPEN;
    if (transaction->result != GEM_RESULT_NONE)
        commit_note_result(transaction, GEM_RESULT_NONE, (struct slice){0});
    holdings_renew(holdings, session);
    transaction->holdings = holdings;
    return true;
}

bool pipeline_needs_verdict(struct transaction *transaction)
{
    return transaction->sent.has_read || transaction->sent.doomed ||
           transaction->newest_seen > transaction->session->durable || transaction->reads_strongly ||
           holdings_any(transaction->holdings) || commit_has_writes(transaction);
}

static bool is_answered(const struct pipeline *pipeline, uint64_t sequence)
{
    return sequence < pipeline->oldest || pipeline->views[sequence % COMMIT_WINDOW] == UNPINNED;
}

/* A refusal would have doomed the transaction, so these were accepted. The stone may have forgotten them. */
static void drop_answered(const struct pipeline *pipeline, struct sequence_set *dependencies)
{
    for (uint64_t each = 0; (each = sequence_set_next(dependencies, each)) != 0;) {
        if (is_answered(pipeline, each))
            sequence_set_remove(dependencies, each);
    }
}

uint64_t pipeline_submit(struct pipeline *pipeline, struct transaction *transaction)
{
    gem_session *session = pipeline->session;
    uint64_t view = transaction->view.commit;

    /* A new stone reuses the numbers of commits that were never durable, so nothing can be said of its view.
     */
    if (transaction_is_lost(transaction))
        session_lost(session);
    if (!pipeline_needs_verdict(transaction))
        return 0;
    /* A long transaction is sent although it is doomed, so that the stone protects what it has read. */
    if (transaction->sent.doomed && (transaction->retry == NULL || !retry_is_long(transaction->retry)))
        transaction_set_back(transaction, SETBACK_REFUSED);
    if (!pipeline_has_room(pipeline))
        log_fatal("a commit was submitted while %d awaited their verdicts", COMMIT_WINDOW);
    if (transaction->sent.has_read)
        drop_answered(pipeline, &transaction->sent.read);

    commit_queue(transaction, view, false);

    uint64_t sequence = session->sequence;
    if (commit_has_writes(transaction) && !transaction->sent.doomed)
        sent_add(pipeline->sent, sequence, transaction->writes, &transaction->sent);
    pipeline->views[sequence % COMMIT_WINDOW] = view;
    if (view < session->pin_floor)
        session->pin_floor = view;
    if (channel_unsent(session->link->channel) > QUEUE_LIMIT)
        link_send(session->link);
    return sequence;
}

/* A long transaction commits on an older view than those sent before it, so any of them may be the oldest. */
static uint64_t oldest_view_of_commits(const struct pipeline *pipeline)
{
    uint64_t oldest = UNPINNED;

    for (uint64_t each = pipeline->oldest; each <= pipeline->session->sequence; each++) {
        if (pipeline->views[each % COMMIT_WINDOW] < oldest)
            oldest = pipeline->views[each % COMMIT_WINDOW];
    }
    return oldest;
}

void pipeline_rest(struct pipeline *pipeline)
{
    gem_session *session = pipeline->session;

    pipeline->rests++;
    view_release(&pipeline->latest);
    if (pipeline->pin_is_stale) {
        session->pin_floor = oldest_view_of_commits(pipeline);
        views_update_pin(session);
        pipeline->pin_is_stale = !TAILQ_EMPTY(&session->views);
    }
    link_send(session->link);
}

void pipeline_await_refusals(struct pipeline *pipeline)
{
    gem_session *session = pipeline->session;
    struct transaction *transaction = transaction_new(session);

    /* A new view retires the commits that the feed shows were accepted, which is usually all of them. */
    session->view_is_stale = true;
    bool taken = take_view(pipeline, &transaction->view);
    if (taken)
        sent_retire(pipeline->sent, transaction->view.own_sequence);
    view_release(&transaction->view);
    transaction_free(transaction);
    if (taken && sent_any(pipeline->sent)) {
        view_await_stone(session);
        session->view_is_stale = true;
    }
}

static void note_verdict(struct pipeline *pipeline, const struct verdict *verdict)
{
    gem_session *session = pipeline->session;

    if (verdict->outcome != OUTCOME_ACCEPTED)
        sent_refuse(pipeline->sent, verdict->sequence);
    pipeline->views[verdict->sequence % COMMIT_WINDOW] = UNPINNED;
    while (pipeline->oldest <= session->sequence &&
           pipeline->views[pipeline->oldest % COMMIT_WINDOW] == UNPINNED)
        pipeline->oldest++;
    pipeline->pin_is_stale = true;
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
    } else if (message.type == MESSAGE_RETRY_LOCK) {
        event->grant = locks_read_grant(&message.fields);
    }
    /* Whatever it tells of, the view that the next transaction takes must include. */
    pipeline->session->view_is_stale = true;
    return true;
}
