/*
 * Reruns a transaction. After a few conflicts it locks the objects that it lost, so that it wins in the end.
 */
#include "fcgi-worker/tasks/rerun.h"

#include <gempool/conflict.h>
#include <gempool/object.h>
#include <gempool/service.h>

#include "db/core/value.h"
#include "fcgi-worker/log/report.h"
#include "fcgi-worker/server/job.h"
#include "fcgi-worker/server/rig.h"
#include "fcgi-worker/tasks/crew.h"

enum {
    RUN_LIMIT = 100,
    LOSS_LIMIT = 64,
    LOCK_WAIT_MS = 1000,
    UNWRITABLE_PAUSE_MS = 1000
};

struct rerun {
    gem_session *session;
    const char *name;
    gem_callback *body;
    void *data;
    int runs;
    bool committed;
    gem_object *lost[LOSS_LIMIT];
    size_t lost_count;
};

gem_handling rerun_on_view_lost(const gem_exception *exception, void *data)
{
    (void)data;
    return gem_exception_is(exception, GEM_VIEW_LOST) ? GEM_UNWIND : GEM_PASS;
}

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
        locks_release(rerun->session, (uint64_t[]){id_of(rerun->lost[i])}, 1);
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
    gem_abort();
}

static void run_once(void *data)
{
    struct rerun *rerun = data;

    crew_connect(rerun->session);
    gem_set_mode(GEM_AUTOMATIC);
    if (rerun->lost_count > 0)
        lock_losses(rerun);
    rerun->body(rerun->data);
    gem_use(rerun->session);
    if (rerun->name != NULL && rerun->runs <= rig_reruns())
        return;
    rerun->committed = gem_commit_all();
    if (!rerun->committed && gem_commit_result() == GEM_RESULT_VETOED)
        gem_raise(GEM_COMMIT_CONFLICT, "a before-commit hook vetoed the commit");
    if (!rerun->committed && gem_conflict_count() > 0 && rerun->name != NULL)
        report_rerun(rerun->name, id_of(gem_conflict_object_at(0)));
    if (!rerun->committed && rerun->runs >= CONFLICTS_BEFORE_LOCKING)
        note_losses(rerun);
}

/* A full disk is not the work's fault, so it is waited out. */
static gem_handling on_setback(const gem_exception *exception, void *data)
{
    if (gem_exception_is(exception, GEM_UNWRITABLE) && !gem_stopping())
        return GEM_UNWIND;
    return rerun_on_view_lost(exception, data);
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

        const gem_exception *exception = gem_guard(run_once, on_setback, rerun);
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
    unlock_losses(rerun);
    /* With no stone it raises, which must hide neither a commit nor the exception that is unwinding. */
    gem_guard(give_up_view, NULL, NULL);
}

void rerun_until_committed(gem_session *session, const char *name, gem_callback *body, void *data)
{
    gem_ensure(run_all, clean_up,
               &(struct rerun){.session = session, .name = name, .body = body, .data = data});
}
