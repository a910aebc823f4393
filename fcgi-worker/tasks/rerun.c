/*
 * Reruns a transaction. After a few conflicts it locks the objects that it lost, and after a few more it
 * takes retry locks on all that it touched, as a request does. So unless it is long, it wins in the end.
 */
#include "fcgi-worker/tasks/rerun.h"

#include <gempool/conflict.h>
#include <gempool/object.h>
#include <gempool/service.h>

#include "db/core/clock.h"
#include "db/core/value.h"
#include "fcgi-worker/app/fence.h"
#include "fcgi-worker/app/test_hooks.h"
#include "fcgi-worker/faults/transact.h"
#include "fcgi-worker/log/report.h"
#include "fcgi-worker/scheduler/job.h"
#include "fcgi-worker/tasks/task_threads.h"

enum {
    RUN_LIMIT = 100,
    LOSS_LIMIT = 64,
    LOCK_WAIT_MS = 1000,
    LONGEST_LOCKED_RUN_MS = 2000 /* behind a longer one, requests would reach their timeout */
};

struct rerun {
    gem_session *session;
    const char *name;
    gem_callback *body;
    void *data;
    int runs;
    int conflicts;
    bool committed;
    gem_object *lost[LOSS_LIMIT];
    size_t lost_count;
    struct footprint touched;
    int64_t took_ms; /* its last run */
};

static void note_losses(struct rerun *rerun)
{
    for (size_t i = 0; i < gem_conflict_count() && rerun->lost_count < LOSS_LIMIT; i++) {
        gem_object *object = gem_conflict_object_at(i);
        size_t known = 0;
        while (known < rerun->lost_count && rerun->lost[known] != object)
            known++;
        if (known == rerun->lost_count && object != NULL && gem_own_lock(object) == GEM_NO_LOCK)
            rerun->lost[rerun->lost_count++] = object;
    }
}

static void unlock_losses(const struct rerun *rerun)
{
    for (size_t i = 0; i < rerun->lost_count; i++)
        locks_release(rerun->session, &rerun->session->holdings, (uint64_t[]){id_of(rerun->lost[i])}, 1);
}

static void lock_losses(const struct rerun *rerun)
{
    for (size_t i = 0; i < rerun->lost_count; i++) {
        gem_object *object = gem_find(id_of(rerun->lost[i]));
        gem_lock_result result =
            object != NULL ? gem_lock_wait(object, GEM_WRITE_LOCK, LOCK_WAIT_MS) : GEM_GRANTED;
        if (result != GEM_GRANTED && result != GEM_DIRTY) {
            unlock_losses(rerun);
            break;
        }
    }
}

/* Retry locks come second: whoever holds them must not be left waiting for another's object. */
static void take_locks(const struct rerun *rerun)
{
    bool locks_all = rerun->touched.operations.size > 0 && rerun->took_ms <= LONGEST_LOCKED_RUN_MS;

    lock_losses(rerun);
    if (locks_all)
        locks_await_retry(rerun->session, &rerun->touched,
                          SHORTEST_RETRY_LEASE_MS + LEASE_PER_ATTEMPT * rerun->took_ms);
    if (locks_all || rerun->lost_count > 0)
        gem_abort();
}

static void end_run(const struct rerun *rerun)
{
    transaction_of(rerun->session)->touched = NULL;
    if (rerun->touched.operations.size > 0)
        locks_release_retry(rerun->session);
}

static void run_once(void *data)
{
    struct rerun *rerun = data;

    task_threads_connect(rerun->session);
    gem_set_mode(GEM_AUTOMATIC);
    /* Only the application's work has a name. A task that has waited out its time is left to find that. */
    if (rerun->name != NULL && !gem_timed_out())
        fence_check();
    take_locks(rerun);

    int64_t began = clock_ms();
    rerun->body(rerun->data);
    gem_use(rerun->session);
    rerun->took_ms = clock_ms() - began;
    if (rerun->name != NULL && test_hook_forces_rerun(rerun->runs - 1))
        return;
    if (rerun->name != NULL && rerun->conflicts >= CONFLICTS_BEFORE_LOCKING_ALL - 1)
        transaction_of(rerun->session)->touched = &rerun->touched;
    rerun->committed = gem_commit_all();
    rerun->conflicts += !rerun->committed;
    if (!rerun->committed && gem_commit_result() == GEM_RESULT_VETOED)
        gem_raise(GEM_COMMIT_CONFLICT, "a before-commit hook vetoed the commit");
    if (!rerun->committed && gem_conflict_count() > 0 && rerun->name != NULL)
        report_rerun(rerun->name, id_of(gem_conflict_object_at(0)));
    if (!rerun->committed && rerun->runs >= CONFLICTS_BEFORE_LOCKING)
        note_losses(rerun);
}

static void give_up_view(void *data)
{
    (void)data;
    gem_set_mode(GEM_TRANSACTIONLESS);
}

static void run_all(void *data)
{
    struct rerun *rerun = data;

    while (!rerun->committed) {
        if (++rerun->runs > RUN_LIMIT)
            gem_raise(GEM_COMMIT_CONFLICT, "the transaction could not commit in %d runs", RUN_LIMIT);

        const gem_exception *exception = gem_guard(run_once, transact_on_setback, rerun);
        end_run(rerun);
        if (exception != NULL && gem_exception_is(exception, GEM_UNWRITABLE)) {
            rerun->runs--;
            unlock_losses(rerun);
            gem_guard(give_up_view, NULL, NULL);
            gem_pause(UNWRITABLE_PAUSE_MS);
        }
    }
}

static void clean_up(void *data)
{
    const struct rerun *rerun = data;

    gem_use(rerun->session);
    end_run(rerun);
    talloc_free(rerun->touched.operations.data);
    unlock_losses(rerun);
    /* With no stone it raises, which must hide neither a commit nor the exception that is unwinding. */
    gem_guard(give_up_view, NULL, NULL);
}

void rerun_until_committed(gem_session *session, const char *name, gem_callback *body, void *data)
{
    gem_ensure(run_all, clean_up,
               &(struct rerun){.session = session, .name = name, .body = body, .data = data});
}
