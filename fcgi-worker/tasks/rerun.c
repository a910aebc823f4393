/* Runs the attempts of a plain session's transaction, and between them waits for what the retry policy says.
 */
#include "fcgi-worker/tasks/rerun.h"

#include <gempool/service.h>

#include "db/core/exception.h"
#include "db/core/interrupts.h"
#include "db/core/wait.h"
#include "db/transaction/ahead.h"
#include "db/transaction/retry.h"
#include "fcgi-worker/app/fence.h"
#include "fcgi-worker/app/test_hooks.h"
#include "fcgi-worker/faults/transact.h"
#include "fcgi-worker/log/report.h"
#include "fcgi-worker/tasks/task_threads.h"

enum {
    RUN_LIMIT = 100,
    LOCK_WAIT_MS = 1000 /* for work that has no deadline */
};

struct rerun {
    gem_session *session;
    const char *name;
    gem_callback *body;
    rerun_choice *sends_ahead; /* NULL once a run has begun */
    void *data;
    int runs;
    bool committed;
    bool was_sent_ahead;
    struct retry retry;
    uint64_t refused_in; /* the login */
    bool has_short_lock;
    struct buffer locked; /* the ids of the objects that it has locked because it met others' locks on them */
};

static void unlock_objects(struct rerun *rerun)
{
    locks_release(rerun->session, &rerun->session->holdings, (const uint64_t *)rerun->locked.data,
                  rerun->locked.size / sizeof(uint64_t));
    rerun->locked.size = 0;
}

static void await_users_lock(struct rerun *rerun)
{
    struct lock_wish wish = rerun->retry.users_lock;
    bool is_own = keymap_find(&rerun->session->holdings.held, key_of(wish.id)) != NULL;

    if (rerun->retry.deadline == NO_DEADLINE)
        wish.timeout_ms = LOCK_WAIT_MS;
    if (locks_await(transaction_of(rerun->session), wish) != LOCK_GRANTED)
        unlock_objects(rerun);
    else if (wish.kind != GEM_NO_LOCK && !is_own)
        buffer_add(&rerun->locked, &wish.id, sizeof wish.id);
}

/* It holds no view while it waits. */
static void await_turn(struct rerun *rerun)
{
    struct retry *retry = &rerun->retry;
    enum retry_action action = retry->action;

    if (action == RETRY_NOW)
        return;
    retry->action = RETRY_NOW;
    gem_set_mode(GEM_TRANSACTIONLESS);
    /* A new stone knows nothing of what the last one queued. */
    if (rerun->session->link->logins != rerun->refused_in)
        return;
    if (action == RETRY_AFTER_USERS_LOCK) {
        await_users_lock(rerun);
    } else if (action == RETRY_AT_GRANT) {
        locks_await_grant(rerun->session, RETRY_PROTECTION);
    } else {
        rerun->has_short_lock = true;
        locks_queue_retry(rerun->session, 0, &retry->to_lock,
                          RETRY_SHORTEST_LEASE_MS + retry_lease_ms(retry));
        locks_await_grant(rerun->session, RETRY_SHORT);
    }
}

static void give_up_retry_lock(const struct rerun *rerun, enum retry_kind kind, bool *held)
{
    if (*held && link_up(rerun->session->link)) {
        locks_queue_retry_unlock(rerun->session, 0, kind);
        link_send(rerun->session->link);
    }
    *held = false;
}

static void run_and_commit(void *data)
{
    struct rerun *rerun = data;
    rerun_choice *sends_ahead = rerun->sends_ahead;

    rerun->sends_ahead = NULL;
    if (++rerun->runs > RUN_LIMIT)
        gem_raise(GEM_COMMIT_CONFLICT, "the transaction could not commit in %d runs", RUN_LIMIT);
    if (sends_ahead == NULL || !ahead_is_open(rerun->session)) {
        task_threads_connect(rerun->session);
        await_turn(rerun);
        gem_set_mode(GEM_AUTOMATIC);
    }
    /* Only the application's work has a name. A task that has waited out its time is left to find that. */
    if (rerun->name != NULL && !gem_timed_out())
        fence_check();

    retry_begin_attempt(&rerun->retry);
    rerun->body(rerun->data);
    gem_use(rerun->session);
    retry_end_attempt(&rerun->retry);
    if (rerun->name != NULL && test_hook_forces_rerun(rerun->runs - 1))
        return;
    if (sends_ahead != NULL && !retry_is_long(&rerun->retry) && ahead_is_possible(rerun->session) &&
        sends_ahead(rerun->data)) {
        rerun->committed = rerun->was_sent_ahead = ahead_commit(rerun->session);
    } else {
        /* The body may have made commits of its own, which are not the policy's to retry. */
        transaction_of(rerun->session)->retry = &rerun->retry;
        rerun->committed = gem_commit_all();
    }
    rerun->refused_in = rerun->session->link->logins;
    if (!rerun->committed && gem_commit_result() == GEM_RESULT_VETOED)
        gem_raise(GEM_COMMIT_CONFLICT, "a before-commit hook vetoed the commit");
    if (!rerun->committed && rerun->retry.lost_id != 0 && rerun->name != NULL)
        report_rerun(rerun->name, rerun->retry.lost_id);
}

static void end_attempt(void *data)
{
    struct rerun *rerun = data;

    transaction_of(rerun->session)->retry = NULL;
    give_up_retry_lock(rerun, RETRY_SHORT, &rerun->has_short_lock);
}

static void run_until_setback(void *data)
{
    escapable(((const struct rerun *)data)->session, run_and_commit, data);
}

static void run_attempt(void *data)
{
    gem_ensure(run_until_setback, end_attempt, data);
}

static void give_up_view(void *data)
{
    (void)data;
    gem_set_mode(GEM_TRANSACTIONLESS);
}

/* With no stone it raises, which must hide neither a commit nor the exception that is unwinding. */
void rerun_give_up_view(void)
{
    gem_guard(give_up_view, NULL, NULL);
}

static void let_go(void *data, bool unwritable)
{
    struct rerun *rerun = data;

    rerun->runs -= unwritable;
    gem_use(rerun->session);
    rerun->retry.action = RETRY_NOW;
    give_up_retry_lock(rerun, RETRY_PROTECTION, &rerun->retry.was_queued);
    unlock_objects(rerun);
    rerun_give_up_view();
}

static void run_all(void *data)
{
    struct rerun *rerun = data;

    while (!rerun->committed)
        transact_through_setbacks(run_attempt, let_go, rerun);
}

static void clean_up(void *data)
{
    struct rerun *rerun = data;

    if (!rerun->was_sent_ahead)
        let_go(rerun, false);
    talloc_free(rerun->retry.to_lock.operations.data);
    talloc_free(rerun->locked.data);
}

bool rerun_or_send_ahead(gem_session *session, const char *name, gem_callback *body,
                         rerun_choice *sends_ahead, void *data)
{
    struct rerun rerun = {
        .session = session, .name = name, .body = body, .sends_ahead = sends_ahead, .data = data};

    retry_init(&rerun.retry, NULL, interrupts_deadline());
    gem_ensure(run_all, clean_up, &rerun);
    return rerun.was_sent_ahead;
}

void rerun_until_committed(gem_session *session, const char *name, gem_callback *body, void *data)
{
    rerun_or_send_ahead(session, name, body, NULL, data);
}
