/*
 * Modes and levels; and begin, commit, continue and abort for a plain session, which waits for each verdict.
 */
#include "db/core/clock.h"
#include "db/session/records.h"

#define NO_CONFLICTS ((struct slice){0})

static gem_session *session_to_end(const char *function)
{
    gem_session *session = session_plain(function);

    if (session->in_hooks)
        gem_raise(GEM_USAGE_ERROR, "%s cannot be called in a before-commit hook", function);
    if (session->levels_aside > 0)
        gem_raise(GEM_USAGE_ERROR, "%s cannot be called inside gem_within or gem_as_of", function);
    return session;
}

static void require_transaction(gem_session *session, const char *function)
{
    if (session->outside)
        gem_raise_hint(GEM_USAGE_ERROR, "call gem_begin first", "%s was called outside a transaction",
                       function);
    if (session->standing == STANDING_LOST)
        session_lost(session);
}

/* Between transactions a session moves to a new stone without a word, unless it had locks. */
bool transaction_take_view(gem_session *session)
{
    bool taken = view_take(session) || (session_login(session) && view_take(session));

    session->standing = taken && !session->locks_lost ? STANDING_OPEN : STANDING_LOST;
    return taken;
}

static bool start_next(gem_session *session, bool outside)
{
    session->outside = outside;
    link_receive(session->link);

    bool started = transaction_take_view(session);
    if (started && session_is_viewless(session))
        view_release(session);
    return started;
}

static void start_afresh(gem_session *session, bool outside)
{
    commit_note_result(session, GEM_RESULT_NONE, NO_CONFLICTS);
    if (!start_next(session, outside))
        gem_raise(GEM_REPOSITORY_ERROR, "cannot reach the stone: %s", link_failure(session->link));
}

static void abort_all(gem_session *session, bool outside)
{
    session_end_transaction(session, false);
    locks_release_at_end(session, false);
    start_afresh(session, outside);
}

void gem_set_mode(gem_mode mode)
{
    gem_session *session = session_to_end("gem_set_mode");

    if ((unsigned)mode > GEM_TRANSACTIONLESS)
        gem_raise(GEM_RANGE_ERROR, "there is no mode %d", (int)mode);
    session->mode = mode;
    abort_all(session, mode != GEM_AUTOMATIC);
}

gem_mode gem_get_mode(void)
{
    return session_current()->mode;
}

int gem_transaction_level(void)
{
    const gem_session *session = session_current();

    if (session->outside || session->standing == STANDING_NONE)
        return session_is_viewless(session) ? -1 : 0;
    return session->levels_aside + 1 + session->writes->nested;
}

void gem_begin(void)
{
    gem_session *session = session_to_end("gem_begin");

    if (session->outside) {
        session_carry_over(session);
        start_afresh(session, false);
    } else {
        abort_all(session, false);
    }
}

void gem_begin_nested(void)
{
    gem_session *session = session_for_writing(0);

    require_transaction(session, "gem_begin_nested");
    if (gem_transaction_level() == GEM_LEVEL_LIMIT)
        gem_raise(GEM_LIMIT_ERROR, "transactions can be nested to %d levels", GEM_LEVEL_LIMIT);
    writes_nest(session->writes);
}

/* In a lost transaction the levels mean nothing any more. */
static bool is_nested(const gem_session *session)
{
    return session->writes->nested > 0 && session->standing != STANDING_LOST;
}

void gem_abort(void)
{
    gem_session *session = session_current();

    if (is_nested(session))
        records_drop_level(session);
    else
        abort_all(session_to_end("gem_abort"), session->mode != GEM_AUTOMATIC);
}

void gem_abort_all(void)
{
    gem_session *session = session_to_end("gem_abort_all");

    abort_all(session, session->mode != GEM_AUTOMATIC);
}

/* Asks the next stone whether the commit landed. Returns only if it did. */
static void settle(gem_session *session, int64_t sent_at)
{
    session->standing = STANDING_LOST;
    if (!session_login(session) || clock_wall_ms() - sent_at > RECEIPT_LIFETIME_MS)
        gem_raise_hint(GEM_REPOSITORY_ERROR, "look at the data before running the transaction again",
                       "the stone was lost during a commit, which may or may not have landed: %s",
                       link_failure(session->link));
    if (!receipt_has(&session->link->receipt, session->sequence))
        session_lost(session);
}

/* False if the stone is lost first. */
static bool await_verdict(gem_session *session, struct verdict *verdict)
{
    struct message event;

    while (link_await_event(session->link) && inbox_next(&session->link->events, &event)) {
        if (event.type == MESSAGE_VERDICT) {
            *verdict = commit_read_verdict(&event.fields);
            return true;
        }
    }
    return false;
}

static bool send_and_await(gem_session *session)
{
    int64_t sent_at = clock_wall_ms();
    struct verdict verdict;

    struct slice operations = commit_queue(session, session->view, false);
    if (session->touched != NULL)
        footprint_add_operations(session->touched, operations);
    if (!await_verdict(session, &verdict)) {
        settle(session, sent_at);
    } else if (outcome_obstacle(verdict.outcome) != NULL) {
        gem_raise_hint(GEM_UNWRITABLE, "the transaction is still open: commit it later, or abort it", "%s",
                       outcome_obstacle(verdict.outcome));
    } else if (verdict.outcome != OUTCOME_ACCEPTED) {
        commit_note_result(session, GEM_RESULT_FAILURE, verdict.conflicts);
        /* A view without the winner could only lose again. */
        session->must_see = verdict.commit;
        return false;
    }
    return true;
}

static bool commit_all(const char *function)
{
    gem_session *session = session_to_end(function);

    require_transaction(session, function);
    if (session->standing == STANDING_REFUSED)
        return false;
    commit_note_result(session, GEM_RESULT_NONE, NO_CONFLICTS);
    if (!hooks_prepare_commit(session)) {
        session->result = GEM_RESULT_VETOED;
        return false;
    }
    require_transaction(session, function);

    bool writes = commit_has_writes(session);
    if ((writes || commit_has_strong_reads(session)) && !send_and_await(session)) {
        session->standing = STANDING_REFUSED;
        return false;
    }
    session->result = writes ? GEM_RESULT_SUCCESS : GEM_RESULT_READ_ONLY;
    session_end_transaction(session, true);
    locks_release_at_end(session, true);
    /*
     * The commit stands whether or not the next transaction can start, so a failure waits for its first use.
     */
    start_next(session, session->mode != GEM_AUTOMATIC);
    return true;
}

bool gem_commit_all(void)
{
    return commit_all("gem_commit_all");
}

bool gem_commit(void)
{
    gem_session *session = session_current();

    if (!is_nested(session))
        return commit_all("gem_commit");
    records_merge_level(session);
    return true;
}

bool gem_commit_and_unlock(void)
{
    if (is_nested(session_current()))
        gem_raise(GEM_USAGE_ERROR, "gem_commit_and_unlock cannot be called at a nested level");
    if (!commit_all("gem_commit_and_unlock"))
        return false;
    locks_release_all(session_current(), session_current()->holdings);
    return true;
}

static gem_session *session_to_check(const char *function)
{
    gem_session *session = session_to_end(function);

    require_transaction(session, function);
    if (is_nested(session))
        gem_raise(GEM_USAGE_ERROR, "%s cannot be called at a nested level", function);
    return session;
}

/* Finds the conflicts that a commit on that view would meet, and says whether any is for good. */
static bool try_commit(gem_session *session, uint64_t view)
{
    struct verdict verdict;
    struct conflict conflict;

    if (!link_up(session->link))
        session_lost(session);
    commit_queue(session, view, true);
    if (!await_verdict(session, &verdict))
        session_lost(session);
    commit_note_result(session, verdict.outcome == OUTCOME_ACCEPTED ? GEM_RESULT_SUCCESS : GEM_RESULT_FAILURE,
                       verdict.conflicts);

    struct reader conflicts = reader_of(verdict.conflicts);
    return read_conflict(&conflicts, &conflict) && conflict.cause == CAUSE_CHANGED;
}

void transaction_check(void)
{
    gem_session *session = session_to_check("gem_check_conflicts");

    if (session->standing == STANDING_REFUSED)
        return;
    if (commit_has_writes(session) || commit_has_strong_reads(session))
        try_commit(session, session->view);
    else
        commit_note_result(session, GEM_RESULT_READ_ONLY, NO_CONFLICTS);
}

/* The commit will be checked from the new view on, so what came between the two is checked here. */
static void move_view(void *data)
{
    gem_session *session = data;
    uint64_t old = session->view;

    if (!view_take(session))
        session_lost(session);
    /* If it raises, the writes have been checked against neither view. */
    session->standing = STANDING_REFUSED;
    if (!try_commit(session, old))
        session->standing = STANDING_OPEN;
}

static void drop_floor(void *data)
{
    view_set_floor(data, UNPINNED);
}

bool gem_continue(void)
{
    gem_session *session = session_to_check("gem_continue");

    if (session->standing == STANDING_REFUSED)
        return false;
    session->pin_floor = session->view;
    session->outlived_view = true;
    gem_ensure(move_view, drop_floor, session);
    return session->result == GEM_RESULT_SUCCESS;
}
