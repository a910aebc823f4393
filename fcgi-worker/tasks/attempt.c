/*
 * Runs a task's steps. The result commits with the handler's changes, and only for the task's newest attempt.
 */
#include "fcgi-worker/tasks/attempt.h"

#include <gempool/object.h>
#include <gempool/service.h>
#include <inttypes.h>
#include <stdio.h>

#include "db/core/clock.h"
#include "db/core/interrupts.h"
#include "db/core/log.h"
#include "db/core/value.h"
#include "db/core/wait.h"
#include "db/transaction/ahead.h"
#include "fcgi-worker/app/fence.h"
#include "fcgi-worker/faults/handlers.h"
#include "fcgi-worker/tasks/queue.h"
#include "fcgi-worker/tasks/rerun.h"
#include "fcgi-worker/tasks/task_threads.h"

static _Thread_local struct attempt *current;

gem_object *gem_current_task(void)
{
    return current != NULL ? current->task : NULL;
}

static bool is_current(const gem_object *task)
{
    return current != NULL && current->task == task;
}

const char *gem_task_id(gem_object *task)
{
    return is_current(task) ? current->id : gem_get_string(task_checked(task), "id");
}

const char *gem_task_kind_name(gem_object *task)
{
    return is_current(task) ? current->kind->name
                            : gem_get_string(gem_get_object(task_checked(task), "queue"), "kind");
}

int64_t gem_task_attempts(gem_object *task)
{
    return is_current(task) ? current->number : gem_get_int(task_checked(task), "attempts");
}

static gem_value copy_value(TALLOC_CTX *owner, gem_value value)
{
    if (value.type == GEM_STRING || value.type == GEM_BYTES) {
        char *copy = must(talloc_zero_size(owner, value.size + 1));
        value.bytes = value.size > 0 ? memcpy(copy, value.bytes, value.size) : copy;
    }
    return value;
}

struct attempt *attempt_claim(TALLOC_CTX *owner, gem_object *task, const struct task_kind *kind,
                              struct claimant claimant)
{
    int64_t number = task_claim(task, kind, claimant);
    gem_value input = gem_task_argument(task);
    /* A saved result is the handler's input even if the code has since lost its forked step. */
    bool forks = !task_find_forked(task, &input) && kind->options.forked != NULL;
    const char *id = gem_task_id(task);
    struct attempt *attempt = must(talloc_zero(owner, struct attempt));

    attempt->kind = kind;
    attempt->task = task;
    attempt->id = must(talloc_strdup(attempt, id));
    attempt->input = copy_value(attempt, input);
    attempt->forks = forks;
    attempt->gem = claimant.gem;
    attempt->number = number;
    return attempt;
}

bool attempt_stands(const struct attempt *attempt)
{
    return task_is_at(attempt->task, attempt->gem, attempt->number);
}

static _Noreturn void abandon(struct attempt *attempt)
{
    attempt->ending = ATTEMPT_ABANDONED;
    escape(attempt);
}

static void check_standing(struct attempt *attempt)
{
    if (gem_timed_out())
        gem_raise(GEM_TIMEOUT, "the task ran past its timeout");
    if (attempt->session != NULL && ahead_has_failed(attempt->session))
        abandon(attempt);
    if (attempt_stands(attempt))
        return;
    if (attempt->is_rerun)
        abandon(attempt);
    gem_raise(GEM_ERROR, "this gem was taken for dead, so the task is no longer its own");
}

bool attempt_fence(void *data)
{
    (void)data;
    if (current != NULL && !current->finishing) {
        check_standing(current);
        gem_read_strongly(current->task);
    }
    return true;
}

static void call_handler(void *data)
{
    struct attempt *attempt = data;
    const struct task_kind *kind = attempt->kind;

    attempt->handling_since_us = clock_us();
    attempt->result =
        kind->handler != NULL ? kind->handler(attempt->input, kind->options.data) : attempt->input;
}

static void leave_handler(void *data)
{
    struct attempt *attempt = data;

    attempt->handler_us = clock_us() - atomic_exchange(&attempt->handling_since_us, 0);
}

static void handle_and_finish(void *data)
{
    struct attempt *attempt = data;
    gem_session *session = session_current();

    attempt->finishing = false;
    check_standing(attempt);
    gem_ensure(call_handler, leave_handler, attempt);
    gem_use(session);
    /* The handler may have committed, and so be on a later view. */
    check_standing(attempt);
    task_succeed(attempt->task, attempt->kind, attempt->result);
    attempt->finishing = true;
}

static bool sends_ahead(void *data)
{
    struct attempt *attempt = data;

    attempt->next = attempt->claim_next(attempt->claim_data);
    return attempt->next != NULL || ahead_is_open(attempt->session);
}

static void run_handler(void *data)
{
    struct attempt *attempt = data;
    gem_session *session = session_current();

    if (!rerun_or_send_ahead(session, attempt->kind->name, handle_and_finish,
                             attempt->claim_next != NULL ? sends_ahead : NULL, attempt)) {
        attempt->ending = ATTEMPT_COMMITTED;
        return;
    }
    attempt->ending = ATTEMPT_SENT_AHEAD;
    /* With one attempt, a death sets aside the task that is found running, so that must be the right one. */
    if (attempt->next == NULL || !ahead_may_go_on(session, attempt->kind->options.attempts == 1))
        rerun_give_up_view();
}

static void release_locks(void *data)
{
    gem_session *session = ((const struct attempt *)data)->session;

    locks_release_all(session, &session->holdings);
}

/* An attempt that was given up as hung or dead still saves, unless a newer one has begun or has saved. */
static bool may_save(const struct attempt *attempt)
{
    gem_object *task = attempt->task;

    if (gem_find(id_of(task)) == NULL)
        return false;
    if (gem_task_state_of(task) == GEM_TASK_RUNNING)
        return attempt_stands(attempt);
    return gem_task_state_of(task) != GEM_TASK_DONE && !task_find_forked(task, &(gem_value){0});
}

static void write_result(void *data)
{
    const struct attempt *attempt = data;
    const struct task_kind *kind = attempt->kind;

    if (!may_save(attempt))
        return;

    gem_value result =
        kind->convert != NULL ? kind->convert(attempt->input, kind->options.data) : attempt->input;
    task_save_forked(attempt->task, &result);
}

static void commit_result(void *data)
{
    rerun_until_committed(session_current(), NULL, write_result, data);
}

static void write_lack_of_result(void *data)
{
    const struct attempt *attempt = data;

    if (may_save(attempt))
        task_save_forked(attempt->task, NULL);
}

/* The application's exception handlers are not asked, since this transaction is not the application's. */
static gem_handling on_unstorable(const gem_exception *exception, void *data)
{
    (void)data;
    if (gem_exception_is(exception, GEM_REPOSITORY_ERROR))
        return GEM_PASS;
    return gem_exception_is(exception, GEM_ERROR) ? GEM_UNWIND : GEM_RESUME;
}

static void save_result(void *data)
{
    const struct attempt *attempt = data;
    const gem_exception *trouble = gem_guard(commit_result, on_unstorable, data);

    if (trouble == NULL)
        return;
    log_warning(
        "task \"%s\" %s has no further attempt, since what its forked step returned cannot be saved: %s",
        attempt->kind->name, attempt->id, trouble->message);
    rerun_until_committed(session_current(), NULL, write_lack_of_result, data);
}

/*
 * The result is committed before the handler starts, so that it outlasts a handler that kills the gem. That
 * is done in a session of its own, where neither a slow handler, a veto nor the timeout can get in the way.
 */
static void run_forked_step(struct attempt *attempt)
{
    const gem_task_kind_options *options = &attempt->kind->options;

    attempt->input = options->forked(attempt->input, options->data);
    interrupts_time_out_at(NO_DEADLINE);
    task_threads_exclusively(FOR_BOOKKEEPING, save_result, attempt);
    interrupts_time_out_at(attempt->deadline);
}

static void run_steps(void *data)
{
    struct attempt *attempt = data;

    if (attempt->forks)
        run_forked_step(attempt);
    if (attempt->kind->options.forked != NULL) {
        task_threads_exclusively(FOR_APPLICATION, run_handler, attempt);
    } else {
        gem_use(attempt->session);
        gem_ensure(run_handler, release_locks, attempt);
    }
}

static void run_until_abandoned(void *data)
{
    escapable(data, run_steps, data);
}

void attempt_describe(const void *subject, char *text, size_t size)
{
    const struct attempt *attempt = subject;

    snprintf(text, size, "task \"%s\" %s, attempt %" PRId64, attempt->kind->name, attempt->id,
             attempt->number);
}

static void run_guarded(void *data)
{
    struct attempt *attempt = data;
    const gem_exception *exception = handlers_run_for(
        run_until_abandoned, attempt, &(struct activity){.describe = attempt_describe, .subject = attempt});

    if (exception != NULL)
        attempt->failure = *exception;
}

void attempt_run(struct attempt *attempt)
{
    current = attempt;
    attempt->ending = ATTEMPT_FAILED;
    interrupts_time_out_at(attempt->deadline);
    if (attempt->kind->options.forked != NULL)
        task_threads_run_forked(run_guarded, attempt);
    else
        run_guarded(attempt);
    gem_use(NULL);
    attempt->timed_out = gem_timed_out();
    interrupts_time_out_at(NO_DEADLINE);
    current = NULL;
}

/*
 * Whether it gave up waiting for the repository to take writes, or for a stone; or may have spent its time
 * waiting for one.
 */
static bool failed_through_repository(const struct attempt *attempt, bool is_over)
{
    bool timed_out = !is_over || attempt->timed_out;

    if (is_over && gem_stopping() && gem_exception_is(&attempt->failure, GEM_UNWRITABLE))
        return true;
    if ((timed_out || gem_exception_is(&attempt->failure, GEM_UNWRITABLE)) && fence_is_closed())
        return true;
    return task_has_new_stone(attempt->task) &&
           (timed_out || gem_exception_is(&attempt->failure, GEM_REPOSITORY_ERROR));
}

bool attempt_record_ending(const struct attempt *attempt, bool is_over)
{
    const struct task_kind *kind = attempt->kind;
    char message[128];

    if ((is_over && attempt->ending != ATTEMPT_FAILED) || !attempt_stands(attempt))
        return false;
    if (failed_through_repository(attempt, is_over) && task_spare(attempt->task, kind))
        return false;
    if (is_over && !attempt->timed_out)
        return task_fail(attempt->task, kind, attempt->failure.class_name, attempt->failure.message);
    snprintf(message, sizeof message, "the attempt ran for more than %" PRId64 " ms",
             kind->options.timeout_ms);
    return task_fail(attempt->task, kind, GEM_TIMEOUT, message);
}
