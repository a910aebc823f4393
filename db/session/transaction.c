/* Begin, commit and abort for a plain session, which waits for each verdict. */
#include "db/core/clock.h"
#include "db/session/session.h"

static gem_session *plain_session(const char *function)
{
    gem_session *session = session_current();

    if (session->link->pipelined)
        gem_raise_hint(GEM_USAGE_ERROR, "return to commit, and call gem_refuse to abort",
                       "%s cannot be called in a request or a migration", function);
    return session;
}

/* Between transactions a session has nothing to lose, so it moves to a new stone without a word. */
static bool start_next(gem_session *session)
{
    link_receive(session->link);

    bool started = view_take(session) || (session_login(session) && view_take(session));
    session->standing = started ? STANDING_OPEN : STANDING_LOST;
    return started;
}

static const char *failure_of(const gem_session *session)
{
    return session->link->failure != NULL ? session->link->failure : "it keeps hanging up";
}

static void start_afresh(gem_session *session)
{
    session_end_transaction(session, false);
    if (!start_next(session))
        gem_raise(GEM_REPOSITORY_ERROR, "cannot reach the stone: %s", failure_of(session));
}

void gem_begin(void)
{
    start_afresh(plain_session("gem_begin"));
}

void gem_abort(void)
{
    start_afresh(plain_session("gem_abort"));
}

/* Asks the next stone whether the commit landed. Returns only if it did. */
static void settle(gem_session *session, int64_t sent_at)
{
    session->standing = STANDING_LOST;
    if (!session_login(session) || clock_wall_ms() - sent_at > RECEIPT_LIFETIME_MS)
        gem_raise_hint(GEM_REPOSITORY_ERROR, "look at the data before running the transaction again",
                       "the stone was lost during a commit, which may or may not have landed: %s",
                       failure_of(session));
    if (!receipt_has(&session->link->receipt, session->sequence))
        session_lost(session);
}

static bool send_and_await(gem_session *session)
{
    int64_t sent_at = clock_wall_ms();
    struct message event;

    commit_queue(session);
    while (link_await_event(session->link) && link_next_event(session->link, &event)) {
        if (event.type == MESSAGE_VERDICT)
            return commit_read_verdict(&event.fields).outcome == OUTCOME_ACCEPTED;
    }
    settle(session, sent_at);
    return true;
}

bool gem_commit(void)
{
    gem_session *session = plain_session("gem_commit");

    if (session->standing == STANDING_LOST)
        session_lost(session);
    if (session->standing == STANDING_REFUSED || (commit_has_writes(session) && !send_and_await(session))) {
        session->standing = STANDING_REFUSED;
        return false;
    }
    session_end_transaction(session, true);
    /* The commit stands whether or not the next transaction can start, so a failure waits for its first use.
     */
    start_next(session);
    return true;
}
