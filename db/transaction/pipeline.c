/* Keeps track of the commits that await verdicts, and of the views they need pinned. */
#include "db/transaction/pipeline.h"

#include "db/core/audit.h"
#include "db/core/interrupts.h"
#include "db/core/wait.h"
#include "db/transaction/retry.h"

enum {
    QUEUE_LIMIT = 256 << 10
};

/* A transaction that waits for the view that another has asked for. */
struct joiner {
    LIST_ENTRY(joiner) link;
    struct view *view;
    struct wakeup wakeup;
    bool has_view;
};

LIST_HEAD(joiners, joiner);

struct pipeline {
    gem_session *session;
    struct sent *sent;
    struct joiners *joinable; /* those who share a question for a view, asked since the last rest; or NULL */
    struct view latest;       /* the answer to the last such question, until the next rest */
    uint64_t latest_round;    /* in which that was asked */
    uint64_t round;
    bool pin_is_stale; /* the stone keeps more for this session than it may need */

    uint64_t oldest;               /* the first sequence number without a verdict */
    uint64_t views[COMMIT_WINDOW]; /* by sequence number; UNPINNED once answered */
};

struct pipeline *pipeline_new(gem_session *session)
{
    struct pipeline *pipeline = must(talloc_zero(session, struct pipeline));

    pipeline->session = session;
    pipeline->round = 1;
    pipeline->sent = sent_new(pipeline, session->space);
    view_init(&pipeline->latest, session);
    session->link->pipelined = true;
    return pipeline;
}

bool pipeline_login(struct pipeline *pipeline)
{
    pipeline->joinable = NULL;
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

bool pipeline_is_idle(const struct pipeline *pipeline)
{
    return TAILQ_EMPTY(&pipeline->session->views) && pipeline->oldest > pipeline->session->sequence;
}

static bool join(struct pipeline *pipeline, struct view *view)
{
    struct joiner joiner = {.view = view};

    LIST_INSERT_HEAD(pipeline->joinable, &joiner, link);
    if (!wait_for(&joiner.wakeup, WAIT_STONE, interrupts_deadline()))
        LIST_REMOVE(&joiner, link);
    /* A later view may have come meanwhile, and retired the sent commits that this one would build on. */
    if (joiner.has_view && pipeline->latest.pinned && pipeline->latest.own_sequence > view->own_sequence) {
        view_release(view);
        view_share(view, &pipeline->latest);
    }
    return joiner.has_view && !view_is_lost(view);
}

/*
 * Through the socket a view costs a question, so one serves all who begin before the next rest. They had all
 * arrived before it was asked (invariant 3).
 */
static bool take_view(struct pipeline *pipeline, struct view *view)
{
    struct joiners joiners = LIST_HEAD_INITIALIZER(joiners);

    pipeline->pin_is_stale = true;
    if (session_shares_memory(pipeline->session) || !wait_is_possible())
        return view_take(view);
    if (pipeline->joinable != NULL)
        return join(pipeline, view);

    /* cppcheck-suppress autoVariables ; it is cleared below, if a rest has not done so */
    pipeline->joinable = &joiners;
    uint64_t round = pipeline->round;
    bool taken = view_take(view);
    if (pipeline->joinable == &joiners)
        pipeline->joinable = NULL;
    view_release(&pipeline->latest);
    pipeline->latest_round = round;
    if (taken)
        view_share(&pipeline->latest, view);
    for (struct joiner *joiner; (joiner = LIST_FIRST(&joiners)) != NULL;) {
        LIST_REMOVE(joiner, link);
        if (taken)
            view_share(joiner->view, view);
        joiner->has_view = taken;
        wake(&joiner->wakeup);
    }
    return taken;
}

bool pipeline_begin(struct pipeline *pipeline, struct transaction *transaction, gem_isolation isolation,
                    bool sees_sent, struct holdings *holdings)
{
    const gem_session *session = pipeline->session;

    transaction->setback = SETBACK_LOST;
    /*
     * The members of a batch run one after another, and would each cost a round trip while it holds its
     * locks. They had all arrived when the first of them asked (invariant 3). One that holds a user's lock
     * needs a view from after the grant.
     */
    if (pipeline->latest.pinned && sees_sent && transaction->retry != NULL &&
        transaction->retry->view_since != 0 && transaction->retry->view_since <= pipeline->latest_round &&
        !holdings_any(holdings)) {
        view_share(&transaction->view, &pipeline->latest);
    } else if (!take_view(pipeline, &transaction->view)) {
        view_release(&transaction->view);
        return false;
    }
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

/*
 * A refusal would have doomed the transaction, so these were accepted. The stone may have forgotten them.
 * Acceptances come in order, so none is later than the oldest unanswered commit.
 */
static void drop_answered(const struct pipeline *pipeline, struct sequence_set *dependencies)
{
    for (uint64_t each = 0; (each = sequence_set_next(dependencies, each)) != 0 && each < pipeline->oldest;)
        sequence_set_remove(dependencies, each);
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
    REQUIRE(pipeline_has_room(pipeline));
    REQUIRE(transaction->root == transaction &&
            transaction->writes->nested + transaction->writes->savepoints == 0);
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

static void audit(const struct pipeline *pipeline)
{
    AUDIT(pipeline->session->sequence + 1 - pipeline->oldest <= COMMIT_WINDOW);
    AUDIT(pipeline->session->pin_floor <= oldest_view_of_commits(pipeline));
    sent_audit(pipeline->sent);
}

void pipeline_rest(struct pipeline *pipeline)
{
    gem_session *session = pipeline->session;

    pipeline->round++;
    pipeline->joinable = NULL;
    view_release(&pipeline->latest);
    if (pipeline->pin_is_stale) {
        session->pin_floor = oldest_view_of_commits(pipeline);
        views_update_pin(session);
        pipeline->pin_is_stale = !TAILQ_EMPTY(&session->views);
    }
    if (GEMPOOL_DEBUG)
        audit(pipeline);
    link_send(session->link);
}

uint64_t pipeline_round(const struct pipeline *pipeline)
{
    return pipeline->round;
}

void pipeline_await_refusals(struct pipeline *pipeline)
{
    gem_session *session = pipeline->session;
    struct transaction *transaction = transaction_new(session);

    /* A new view retires the commits that have been accepted, which is usually all of them. */
    bool taken = take_view(pipeline, &transaction->view);
    if (taken)
        sent_retire(pipeline->sent, transaction->view.own_sequence);
    view_release(&transaction->view);
    transaction_free(transaction);
    if (taken && sent_any(pipeline->sent))
        view_await_stone(session);
}

static void note_verdict(struct pipeline *pipeline, const struct verdict *verdict)
{
    gem_session *session = pipeline->session;

    AUDIT(verdict->sequence <= session->sequence && verdict->sequence >= pipeline->oldest &&
          pipeline->views[verdict->sequence % COMMIT_WINDOW] != UNPINNED);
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
    return true;
}
