/* Keeps the commits that a plain session has sent ahead, and counts their verdicts. */
#include "db/transaction/ahead.h"

#include "db/core/audit.h"
#include "db/core/log.h"

enum {
    HELD_LIMIT = 8 << 20
};

struct ahead {
    struct sent *sent;
    uint64_t first; /* sequence number */
    uint64_t login; /* in which they were sent */
    size_t answered;
    bool refused;
    bool waited;
    struct ahead_outcome outcome;
};

static struct ahead *ahead_of(const gem_session *session)
{
    return session->transactions != NULL ? session->transactions->ahead : NULL;
}

bool ahead_is_possible(gem_session *session)
{
    const struct transaction *transaction = transaction_of(session);

    return session->mode == GEM_AUTOMATIC && transaction->standing == STANDING_OPEN &&
           !transaction_is_lost(transaction) && (ahead_of(session) == NULL || ahead_is_open(session));
}

bool ahead_is_open(const gem_session *session)
{
    return ahead_of(session) != NULL && !ahead_of(session)->waited;
}

static struct ahead *start(gem_session *session)
{
    struct ahead *ahead = must(talloc(session, struct ahead));

    *ahead = (struct ahead){
        .sent = sent_new(ahead, session->space), .first = session->sequence, .login = session->link->logins};
    return session->transactions->ahead = ahead;
}

bool ahead_commit(gem_session *session)
{
    struct transaction *transaction = transaction_of(session);

    if (!hooks_prepare_commit(transaction)) {
        commit_note_result(transaction, GEM_RESULT_VETOED, (struct slice){0});
        return false;
    }
    if (transaction_is_lost(transaction) || !link_up(session->link))
        session_lost(session);
    REQUIRE(ahead_of(session) == NULL || transaction->sent.has_read);
    commit_queue(transaction, transaction->view.commit, false);

    struct ahead *ahead = ahead_of(session) != NULL ? ahead_of(session) : start(session);
    ahead->outcome.sent++;
    link_send(session->link);
    sent_add(ahead->sent, session->sequence, transaction->writes, &transaction->sent);

    /* No cursor is kept, since the next transaction is other work. */
    transaction_end(transaction, false);
    commit_note_result(transaction, GEM_RESULT_NONE, (struct slice){0});
    empty_ranges_clear(&transaction->empty_ranges);
    sent_reader_open(&transaction->sent, ahead->sent, ahead->first - 1, session->sequence);
    transaction->standing = STANDING_OPEN;
    return true;
}

/* Acceptances come in order, and so do refusals, but a refusal does not wait for the disk. */
static void take_verdicts(struct link *link, struct ahead *ahead)
{
    struct message event;
    struct conflict conflict;

    while (inbox_next(&link->events, &event)) {
        struct verdict verdict =
            event.type == MESSAGE_VERDICT ? commit_read_verdict(&event.fields) : (struct verdict){0};
        if (verdict.sequence < ahead->first)
            continue;

        struct reader conflicts = reader_of(verdict.conflicts);
        ahead->answered++;
        if (verdict.outcome == OUTCOME_ACCEPTED)
            ahead->outcome.landed++;
        else if (!ahead->refused && read_conflict(&conflicts, &conflict))
            ahead->outcome.lost_id = conflict.key.id;
        ahead->refused |= verdict.outcome != OUTCOME_ACCEPTED;
    }
}

bool ahead_may_go_on(gem_session *session, bool confirm)
{
    struct ahead *ahead = ahead_of(session);

    if (session->link->logins != ahead->login ||
        !(confirm ? view_await_stone(session) : link_receive(session->link)))
        return false;
    take_verdicts(session->link, ahead);
    return !ahead->refused && ahead->outcome.sent < AHEAD_LIMIT && space_total(session->space) < HELD_LIMIT;
}

static bool await_verdicts(struct link *link, struct ahead *ahead)
{
    if (link->logins != ahead->login)
        return false;
    while (ahead->answered < ahead->outcome.sent && link_await_event(link))
        take_verdicts(link, ahead);
    return ahead->answered == ahead->outcome.sent;
}

void ahead_wait(gem_session *session)
{
    struct ahead *ahead = ahead_of(session);
    struct ahead_outcome *outcome = &ahead->outcome;

    ahead->waited = true;
    outcome->rest_failed = await_verdicts(session->link, ahead);
    /* A login ends the old connection, so that no commit can land after the receipt was read. */
    if (outcome->rest_failed || !session_login(session))
        return;
    while (outcome->landed < outcome->sent &&
           receipt_has(&session->link->receipt, ahead->first + outcome->landed))
        outcome->landed++;
    outcome->rest_failed = true;
}

bool ahead_has_failed(const gem_session *session)
{
    const struct ahead *ahead = ahead_of(session);

    return ahead != NULL && ahead->waited && ahead->outcome.landed < ahead->outcome.sent;
}

struct ahead_outcome ahead_end(gem_session *session)
{
    if (ahead_of(session) == NULL)
        return (struct ahead_outcome){0};

    struct ahead_outcome outcome = ahead_of(session)->outcome;
    REQUIRE(!ahead_is_open(session));
    TALLOC_FREE(session->transactions->ahead);
    return outcome;
}
