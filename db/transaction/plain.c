/*
 * Modes and levels; and begin, commit, continue and abort for a plain session, which waits for each verdict.
 */
#include "db/core/clock.h"
#include "db/transaction/ahead.h"
#include "db/transaction/records.h"
#include "db/transaction/retry.h"

#define NO_CONFLICTS ((struct slice){0})

static struct transaction *transaction_to_end(const char *function)
{
    struct transaction *transaction = transaction_of(session_plain(function));

    if (transaction->in_hooks)
        gem_raise(GEM_USAGE_ERROR, "%s cannot be called in a before-commit hook", function);
    if (transaction_current() != transaction)
        gem_raise(GEM_USAGE_ERROR, "%s cannot be called inside gem_within or gem_as_of", function);
    if (ahead_is_open(transaction->session))
        ahead_wait(transaction->session);
    return transaction;
}

static void require_transaction(struct transaction *transaction, const char *function)
{
    if (transaction->view.outside)
        gem_raise_hint(GEM_USAGE_ERROR, "call gem_begin first", "%s was called outside a transaction",
                       function);
    if (transaction_is_lost(transaction))
        session_lost(transaction->session);
}

bool transaction_take_view(struct transaction *transaction)
{
    transaction->standing = STANDING_OPEN;
    empty_ranges_clear(&transaction->empty_ranges);
    return view_take_anywhere(&transaction->view);
}

void plain_keep_pinned(gem_session *session, uint64_t commit)
{
    session->pin_floor = commit;
    views_update_pin(session);
}

static bool start_next(struct transaction *transaction, bool outside)
{
    transaction->view.outside = outside;
    link_receive(transaction->session->link);

    bool started = transaction_take_view(transaction);
    if (started && transaction_is_viewless(transaction))
        view_release(&transaction->view);
    return started;
}

static void start_afresh(struct transaction *transaction, bool outside)
{
    commit_note_result(transaction, GEM_RESULT_NONE, NO_CONFLICTS);
    if (!start_next(transaction, outside))
        gem_raise(GEM_REPOSITORY_ERROR, "cannot reach the stone: %s",
                  link_failure(transaction->session->link));
}

static void abort_all(struct transaction *transaction, bool outside)
{
    transaction_end(transaction, false);
    locks_release_at_end(transaction->session, false);
    start_afresh(transaction, outside);
}

void gem_set_mode(gem_mode mode)
{
    struct transaction *transaction = transaction_to_end("gem_set_mode");

    if ((unsigned)mode > GEM_TRANSACTIONLESS)
        gem_raise(GEM_RANGE_ERROR, "there is no mode %d", (int)mode);
    transaction->session->mode = mode;
    abort_all(transaction, mode != GEM_AUTOMATIC);
}

gem_mode gem_get_mode(void)
{
    return session_current()->mode;
}

int gem_transaction_level(void)
{
    const struct transaction *transaction = transaction_current();

    if (transaction->view.outside || transaction->standing == STANDING_NONE)
        return transaction_is_viewless(transaction) ? -1 : 0;
    return transaction->levels_around + 1 + transaction->writes->nested;
}

void gem_begin(void)
{
    struct transaction *transaction = transaction_to_end("gem_begin");

    if (transaction->view.outside) {
        transaction_carry_over(transaction);
        start_afresh(transaction, false);
    } else {
        abort_all(transaction, false);
    }
}

void gem_begin_nested(void)
{
    struct transaction *transaction = transaction_for_writing(0);

    require_transaction(transaction, "gem_begin_nested");
    if (gem_transaction_level() == GEM_LEVEL_LIMIT)
        gem_raise(GEM_LIMIT_ERROR, "transactions can be nested to %d levels", GEM_LEVEL_LIMIT);
    writes_nest(transaction->writes);
}

/* In a lost transaction the levels mean nothing any more. */
static bool is_nested(const struct transaction *transaction)
{
    return transaction->writes->nested > 0 && !transaction_is_lost(transaction);
}

void gem_abort(void)
{
    struct transaction *transaction = transaction_current();

    if (is_nested(transaction))
        records_drop_level(transaction);
    else
        abort_all(transaction_to_end("gem_abort"), transaction->session->mode != GEM_AUTOMATIC);
}

void gem_abort_all(void)
{
    struct transaction *transaction = transaction_to_end("gem_abort_all");

    abort_all(transaction, transaction->session->mode != GEM_AUTOMATIC);
}

/* Asks the next stone whether the commit landed. Returns only if it did. */
static void settle(struct transaction *transaction, int64_t sent_at)
{
    if (!session_login(transaction->session) || clock_wall_ms() - sent_at > RECEIPT_LIFETIME_MS)
        gem_raise_hint(GEM_REPOSITORY_ERROR, "look at the data before running the transaction again",
                       "the stone was lost during a commit, which may or may not have landed: %s",
                       link_failure(transaction->session->link));
    if (!receipt_has(&transaction->session->link->receipt, transaction->session->sequence))
        session_lost(transaction->session);
}

/* False if the stone is lost first. */
static bool await_verdict(struct transaction *transaction, struct verdict *verdict)
{
    struct message event;

    if (!session_await_event(transaction->session, MESSAGE_VERDICT, &event))
        return false;
    *verdict = commit_read_verdict(&event.fields);
    return true;
}

static bool send_and_await(struct transaction *transaction)
{
    int64_t sent_at = clock_wall_ms();
    struct verdict verdict;

    if (!link_up(transaction->session->link))
        session_lost(transaction->session);

    commit_queue(transaction, transaction->view.commit, false);
    if (!await_verdict(transaction, &verdict)) {
        settle(transaction, sent_at);
    } else if (outcome_obstacle(verdict.outcome) != NULL) {
        gem_raise_hint(GEM_UNWRITABLE, "the transaction is still open: commit it later, or abort it", "%s",
                       outcome_obstacle(verdict.outcome));
    } else if (verdict.outcome != OUTCOME_ACCEPTED) {
        commit_note_result(transaction, GEM_RESULT_FAILURE, verdict.conflicts);
        if (transaction->retry != NULL)
            retry_after_refusal(transaction->retry, &verdict, NULL);
        /* A view without the winner could only lose again. */
        transaction->session->must_see = verdict.commit;
        return false;
    }
    return true;
}

static bool commit_all(const char *function)
{
    struct transaction *transaction = transaction_to_end(function);
    struct link *link = transaction->session->link;

    /* If the stone has dismissed the session, sending first would lose the reason that it gave. */
    if (link->pin == NULL || atomic_load(&link->pin->attention))
        link_receive(link);
    require_transaction(transaction, function);
    if (transaction->standing == STANDING_REFUSED)
        return false;
    commit_note_result(transaction, GEM_RESULT_NONE, NO_CONFLICTS);
    if (!hooks_prepare_commit(transaction)) {
        transaction->result = GEM_RESULT_VETOED;
        return false;
    }
    require_transaction(transaction, function);

    bool writes = commit_has_writes(transaction);
    if ((writes || commit_has_strong_reads(transaction)) && !send_and_await(transaction)) {
        transaction->standing = STANDING_REFUSED;
        return false;
    }
    transaction->result = writes ? GEM_RESULT_SUCCESS : GEM_RESULT_READ_ONLY;
    transaction_end(transaction, true);
    locks_release_at_end(transaction->session, true);
    if (transaction->after_commit != NULL) {
        void (*action)(void) = transaction->after_commit;
        transaction->after_commit = NULL;
        view_release(&transaction->view);
        action();
    }
    /*
     * The commit stands whether or not the next transaction can start, so a failure waits for its first use.
     */
    start_next(transaction, transaction->session->mode != GEM_AUTOMATIC);
    return true;
}

bool gem_commit_all(void)
{
    return commit_all("gem_commit_all");
}

bool gem_commit(void)
{
    struct transaction *transaction = transaction_current();

    if (!is_nested(transaction))
        return commit_all("gem_commit");
    records_merge_level(transaction);
    return true;
}

bool gem_commit_and_unlock(void)
{
    if (is_nested(transaction_current()))
        gem_raise(GEM_USAGE_ERROR, "gem_commit_and_unlock cannot be called at a nested level");
    if (!commit_all("gem_commit_and_unlock"))
        return false;
    locks_release_all(session_current(), transaction_current()->holdings);
    return true;
}

static struct transaction *transaction_to_check(const char *function)
{
    struct transaction *transaction = transaction_to_end(function);

    require_transaction(transaction, function);
    if (is_nested(transaction))
        gem_raise(GEM_USAGE_ERROR, "%s cannot be called at a nested level", function);
    return transaction;
}

/* Finds the conflicts that a commit on that view would meet, and says whether any is for good. */
static bool try_commit(struct transaction *transaction, uint64_t view)
{
    struct verdict verdict;
    struct conflict conflict;

    if (!link_up(transaction->session->link))
        session_lost(transaction->session);
    commit_queue(transaction, view, true);
    if (!await_verdict(transaction, &verdict))
        session_lost(transaction->session);
    commit_note_result(transaction,
                       verdict.outcome == OUTCOME_ACCEPTED ? GEM_RESULT_SUCCESS : GEM_RESULT_FAILURE,
                       verdict.conflicts);

    struct reader conflicts = reader_of(verdict.conflicts);
    return read_conflict(&conflicts, &conflict) && conflict.cause == CAUSE_CHANGED;
}

void transaction_check(void)
{
    struct transaction *transaction = transaction_to_check("gem_check_conflicts");

    if (transaction->standing == STANDING_REFUSED)
        return;
    if (commit_has_writes(transaction) || commit_has_strong_reads(transaction))
        try_commit(transaction, transaction->view.commit);
    else
        commit_note_result(transaction, GEM_RESULT_READ_ONLY, NO_CONFLICTS);
}

/* The commit will be checked from the new view on, so what came between the two is checked here. */
static void move_view(void *data)
{
    struct transaction *transaction = data;
    uint64_t old = transaction->view.commit;

    empty_ranges_clear(&transaction->empty_ranges);
    if (!view_take(&transaction->view))
        session_lost(transaction->session);
    /* If it raises, the writes have been checked against neither view. */
    transaction->standing = STANDING_REFUSED;
    if (!try_commit(transaction, old))
        transaction->standing = STANDING_OPEN;
}

static void leave_old_view(void *data)
{
    struct transaction *transaction = data;

    plain_keep_pinned(transaction->session, UNPINNED);
    /* The new view has the commits that were sent ahead. */
    sent_reader_close(&transaction->sent);
}

bool gem_continue(void)
{
    struct transaction *transaction = transaction_to_check("gem_continue");

    if (transaction->standing == STANDING_REFUSED)
        return false;
    transaction->session->pin_floor = transaction->view.commit;
    transaction->outlived_view = true;
    gem_ensure(move_view, leave_old_view, transaction);
    return transaction->result == GEM_RESULT_SUCCESS;
}
