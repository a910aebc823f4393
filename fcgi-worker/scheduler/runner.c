/*
 * The queues that a job moves through.
 *
 *   waiting <--+  met a user's lock, in an attempt or a verdict
 *     v        |
 *   ready -> parked -> finished
 *     ^        |  refused
 *     +--------+
 *              |  refused a few times
 *              v
 *          contended -> locking -> parked
 *
 * Contended jobs ask for their locks together, and run in a row, oldest first, when those are granted. The
 * oldest depends on nothing that can be refused, and locks more each time it loses, so it wins in the end
 * (invariant 6).
 *
 * A request that meets the migration fence goes from ready to fenced, and back after a pause.
 */
#include "fcgi-worker/scheduler/runner.h"

#include <inttypes.h>

#include "db/core/clock.h"
#include "db/core/gauges.h"
#include "db/core/log.h"
#include "db/session/events.h"
#include "fcgi-worker/app/fence.h"
#include "fcgi-worker/faults/watchdog.h"
#include "fcgi-worker/log/report.h"
#include "fcgi-worker/scheduler/queues.h"

enum {
    SLICE_MS = 2, /* how long jobs run before replies and commits are looked after */
    DEADLINE_CHECK_MS = 100,
    FENCE_PAUSE_MS = 10,
    LOGIN_AGAIN_MS = 20,
    START_STONE_AGAIN_MS = 1000,
    SLOWEST_MEMORY_MS = 60000
};

void runner_add(struct runner *runner, struct job *job)
{
    job->arrival = ++runner->arrivals;
    job->to_lock.operations.owner = job;
    job->holdings.owner = job->arrival;
    job->conflicts = job->forfeits = 0;
    if (job->timeout_ms == 0)
        job->timeout_ms = job->deadline - clock_ms();

    enqueue(&runner->ready, job);
    runner->count++;
    if (!timer_running(runner->deadlines))
        timer_start(runner->deadlines, DEADLINE_CHECK_MS);
}

static void finish(struct runner *runner, struct job *job, enum ending ending)
{
    runner->count--;
    /* A commit that the stone accepted has already released the job's locks. */
    if (ending == ENDING_DONE || job->holdings.login != runner->session->link->logins)
        holdings_clear(&job->holdings);
    locks_release_all(runner->session, &job->holdings);
    job->kind->finish(job, ending);
    /* After-commit actions may have allocated, or logged in for themselves. */
    gem_use(runner->session);
    space_reset(runner->session->space);
}

static struct job *unpark(struct runner *runner, uint64_t sequence)
{
    struct job *job = runner->parked[sequence % COMMIT_WINDOW];

    runner->parked[sequence % COMMIT_WINDOW] = NULL;
    return job;
}

/* With the stone gone, the wait ends at the next login. */
static void wait_for_lock(struct runner *runner, struct job *job, struct lock_wish wish)
{
    int64_t left_ms = job->deadline - clock_ms();

    wish.timeout_ms = wish.timeout_ms < left_ms ? wish.timeout_ms : left_ms;
    locks_queue_wait(runner->session, (struct lock_asker){job->holdings.owner, UNPINNED, 0}, wish);
    enqueue(&runner->waiting, job);
}

static void end_wait(struct runner *runner, const struct wait_outcome *outcome)
{
    struct job *job = TAILQ_FIRST(&runner->waiting);

    while (job != NULL && job->holdings.owner != outcome->owner)
        job = TAILQ_NEXT(job, link);
    if (job == NULL)
        return;
    TAILQ_REMOVE(&runner->waiting, job, link);
    if (outcome->answer == LOCK_GRANTED) {
        holdings_note(&job->holdings, outcome->id, outcome->kind);
    } else if (outcome->answer == LOCK_DEADLOCK) {
        locks_release_all(runner->session, &job->holdings);
    } else {
        finish(runner, job, ENDING_TIMED_OUT);
        return;
    }
    enqueue(&runner->ready, job);
}

static void count_rerun(const struct runner *runner, const struct job *job)
{
    char where[WHERE_SIZE];

    if (job->route == NULL)
        job->kind->describe(job, where, sizeof where);
    report_rerun(job->route != NULL ? job->route : where,
                 runner->last_lost.operations.size > 0 ? runner->last_lost.first_id : 0);
}

static void retry(struct runner *runner, struct job *job, const struct verdict *verdict)
{
    struct reader conflicts = reader_of(verdict->conflicts);
    struct conflict conflict;
    uint64_t locked = 0;

    job->obstacle = outcome_obstacle(verdict->outcome);
    if (job->obstacle != NULL) {
        finish(runner, job, ENDING_REFUSED);
        return;
    }
    /*
     * A commit that failed only because an earlier one did has no conflicts of its own. last_lost is then
     * kept, so that the job locks the records that the earlier one conflicted on.
     */
    if (verdict->outcome != OUTCOME_DEPENDENCY)
        footprint_clear(&runner->last_lost);
    job->conflicts++;
    while (read_conflict(&conflicts, &conflict)) {
        footprint_add_operation(&runner->last_lost, &conflict.operation);
        /* Another job's retry lock would refuse every plain rerun, so go straight to asking for locks. */
        if (conflict.cause == CAUSE_RETRY_LOCKED && job->conflicts < CONFLICTS_BEFORE_LOCKING)
            job->conflicts = CONFLICTS_BEFORE_LOCKING;
        if (locked == 0 && (conflict.cause == CAUSE_READ_LOCKED || conflict.cause == CAUSE_WRITE_LOCKED))
            locked = conflict.key.id;
    }
    footprint_add_operations(&job->to_lock, buffer_slice(&runner->last_lost.operations));
    count_rerun(runner, job);

    /*
     * For its first conflicts the job waits until the lock is free, without taking it. If every writer that
     * met a lock took it in turn, the lock's queue would never empty.
     */
    bool patient = job->conflicts < CONFLICTS_BEFORE_LOCKING;
    if (locked != 0)
        wait_for_lock(runner, job,
                      (struct lock_wish){locked, patient ? GEM_NO_LOCK : GEM_WRITE_LOCK, INT64_MAX});
    else
        enqueue(patient ? &runner->ready : &runner->contended, job);
}

static void take_events(struct runner *runner)
{
    struct pipeline_event event;

    while (pipeline_next_event(runner->pipeline, &event)) {
        struct job *job = event.type == MESSAGE_VERDICT ? unpark(runner, event.verdict.sequence) : NULL;
        if (event.type == MESSAGE_RETRY_LOCK)
            runner->granted = runner->asked;
        else if (event.type == MESSAGE_LOCK_WAIT)
            end_wait(runner, &event.wait);
        else if (job != NULL && event.verdict.outcome == OUTCOME_ACCEPTED)
            finish(runner, job, ENDING_DONE);
        else if (job != NULL)
            retry(runner, job, &event.verdict);
    }
    for (struct job *job; (job = dequeue(&runner->answered)) != NULL;)
        finish(runner, job, ENDING_TIMED_OUT);
    runner->rescued = false;
}

static void note_duration(struct runner *runner, int64_t *longest_ms, int64_t started)
{
    int64_t now = clock_ms();

    if (now - started > *longest_ms)
        *longest_ms = now - started;
    if (now - started >= runner->slowest_ms || now - runner->slowest_at > SLOWEST_MEMORY_MS) {
        runner->slowest_ms = now - started;
        runner->slowest_at = now;
    }
}

/* A request that has committed once cannot start afresh in another gem. */
static void meet_fence(struct runner *runner, struct job *job)
{
    bool can_move = runner->successor != NULL && job->source != NULL && !job->has_committed;

    if (can_move && handover_send(runner->successor, job->source)) {
        job->source = NULL;
    } else if (job->deadline > clock_ms() && (can_move || !runner->leaving)) {
        /* Release the job's locks, since the migration may need those objects. */
        locks_release_all(runner->session, &job->holdings);
        enqueue(&runner->fenced, job);
        if (!timer_running(runner->fence_pause))
            timer_start(runner->fence_pause, FENCE_PAUSE_MS);
        return;
    }
    job->obstacle = fence_reason();
    finish(runner, job, ENDING_REFUSED);
}

static void retry_fenced(void *data)
{
    struct runner *runner = data;

    move_all(&runner->fenced, &runner->ready);
}

void runner_leave(struct runner *runner, struct handover *successor)
{
    runner->leaving = true;
    runner->successor = successor;
}

static void run_first(struct runner *runner, struct jobs *jobs)
{
    struct job *job = dequeue(jobs);
    int64_t started = clock_ms();

    runner->using_grant = jobs == &runner->locking;
    enum attempt_result result = job_attempt(job, runner->session, runner->pipeline);
    runner->using_grant = false;
    note_duration(runner, &job->longest_ms, started);
    if (result == ATTEMPT_DONE) {
        finish(runner, job, ENDING_DONE);
    } else if (result == ATTEMPT_FENCED) {
        meet_fence(runner, job);
    } else if (result == ATTEMPT_SENT) {
        runner->parked[job->sequence % COMMIT_WINDOW] = job;
    } else if (job->setback == SETBACK_LOCKED) {
        wait_for_lock(runner, job, job->wanted);
    } else {
        enqueue(jobs, job);
        if (job->setback == SETBACK_STALE) {
            pipeline_await_refusals(runner->pipeline);
            take_events(runner);
        }
    }
    /* Grants that the watchdog gave back must be out of the way before their jobs can ask again. */
    if (runner->rescued)
        take_events(runner);
}

static void ask_for_locks(struct runner *runner)
{
    struct footprint wanted = {.operations.owner = runner};
    /* The lease allows for the gem being busy with another job when the locks are granted. */
    int64_t lease_ms = SHORTEST_RETRY_LEASE_MS + 2 * runner->slowest_ms;
    const struct job *job;

    move_all(&runner->contended, &runner->locking);
    TAILQ_FOREACH (job, &runner->locking, link) {
        footprint_add_operations(&wanted, buffer_slice(&job->to_lock.operations));
        lease_ms += LEASE_PER_ATTEMPT * job->longest_ms;
    }
    locks_queue_retry(runner->session, &wanted, lease_ms);
    talloc_free(wanted.operations.data);
    runner->asked = true;
}

static bool can_run(const struct runner *runner, const struct jobs *jobs)
{
    return !TAILQ_EMPTY(jobs) && runner->stone != NULL && link_up(runner->session->link) &&
           pipeline_has_room(runner->pipeline);
}

/* The locks go with the last of the commits: the stone handles a session's messages in order. */
static void run_locked(struct runner *runner)
{
    pipeline_await_refusals(runner->pipeline);
    take_events(runner);
    if (!TAILQ_EMPTY(&runner->locking) && !can_run(runner, &runner->locking))
        return;
    while (can_run(runner, &runner->locking))
        run_first(runner, &runner->locking);
    move_all(&runner->locking, &runner->contended);
    pipeline_unlock(runner->pipeline);
    runner->forfeits = 0;
    runner->asked = runner->granted = false;
}

static void on_stone(void *data, uint32_t events)
{
    const struct runner *runner = data;

    (void)events;
    link_receive(runner->session->link);
}

/* Each parked job either landed, or never will: logging in fenced it (invariant 4). */
static void settle_parked(struct runner *runner)
{
    bool receipt_kept = clock_wall_ms() - runner->heard_at < RECEIPT_LIFETIME_MS;

    for (uint64_t slot = 0; slot < COMMIT_WINDOW; slot++) {
        struct job *job = unpark(runner, slot);
        if (job == NULL)
            continue;
        if (pipeline_landed(runner->pipeline, job->sequence))
            finish(runner, job, ENDING_DONE);
        else if (receipt_kept)
            enqueue(&runner->ready, job);
        else
            finish(runner, job, ENDING_UNKNOWN);
    }
}

static void log_in(struct runner *runner)
{
    const struct link *link = runner->session->link;

    if (!pipeline_login(runner->pipeline)) {
        if (!runner->complained)
            log_warning("waiting for the stone: %s", link->failure);
        runner->complained = true;
        timer_start(runner->login_pause, link->starts_stone ? START_STONE_AGAIN_MS : LOGIN_AGAIN_MS);
        return;
    }
    if (runner->heard_at != 0)
        log_info("logged in to the stone again, in epoch %" PRIu64, link->epoch);
    runner->complained = false;
    link->channel->on_use = watchdog_use_link;
    runner->stone = loop_watch(runner, runner->loop, link->channel->fd, EPOLLIN, on_stone, runner);
    settle_parked(runner);
}

static void keep_logged_in(struct runner *runner)
{
    const struct link *link = runner->session->link;

    if (runner->stone != NULL && !link_up(link)) {
        log_warning("lost the stone: %s", link_failure(link));
        TALLOC_FREE(runner->stone);
        move_all(&runner->waiting, &runner->ready);
        move_all(&runner->locking, &runner->contended);
        runner->asked = runner->granted = false;
    }
    if (runner->stone == NULL && !timer_running(runner->login_pause))
        log_in(runner);
    if (runner->stone != NULL)
        runner->heard_at = clock_wall_ms();
}

static bool has_work(const struct runner *runner)
{
    const struct link *link = runner->session->link;

    if (runner->stone == NULL)
        return !timer_running(runner->login_pause);
    return !link_up(link) || link_has_event(link) || events_have_changes(runner->session) ||
           (runner->granted && can_run(runner, &runner->locking)) || can_run(runner, &runner->ready);
}

void runner_turn(struct runner *runner)
{
    loop_once(runner->loop, has_work(runner) ? 0 : -1);
    take_events(runner);
    keep_logged_in(runner);
    if (runner->stone == NULL)
        return;

    sleepers_take_changes(runner->sleepers);
    if (runner->granted)
        run_locked(runner);
    for (int64_t until = clock_ms() + SLICE_MS; can_run(runner, &runner->ready) && clock_ms() <= until;)
        run_first(runner, &runner->ready);
    if (!runner->asked && !TAILQ_EMPTY(&runner->contended))
        ask_for_locks(runner);
    pipeline_rest(runner->pipeline);
}

static void time_out(struct runner *runner, struct jobs *jobs, int64_t now)
{
    struct job *job;
    struct job *next;

    TAILQ_FOREACH_SAFE (job, jobs, link, next) {
        if (job->deadline <= now) {
            TAILQ_REMOVE(jobs, job, link);
            finish(runner, job, ENDING_TIMED_OUT);
        }
    }
}

static void check_deadlines(void *data)
{
    struct runner *runner = data;
    int64_t now = clock_ms();

    time_out(runner, &runner->ready, now);
    time_out(runner, &runner->contended, now);
    time_out(runner, &runner->locking, now);
    /* With a stone there, a parked job waits as long as the disk takes: giving up would hide its outcome. */
    for (uint64_t slot = 0; runner->stone == NULL && slot < COMMIT_WINDOW; slot++) {
        const struct job *job = runner->parked[slot];
        if (job != NULL && job->deadline <= now)
            finish(runner, unpark(runner, slot), job->expects_to_write ? ENDING_UNKNOWN : ENDING_TIMED_OUT);
    }
    if (runner->count > 0)
        timer_start(runner->deadlines, DEADLINE_CHECK_MS);
}

static void end_pause(void *data)
{
    (void)data;
}

struct runner *runner_new(TALLOC_CTX *owner, struct loop *loop, gem_session *session)
{
    struct runner *runner = must(talloc(owner, struct runner));

    *runner = (struct runner){.loop = loop,
                              .session = session,
                              .pipeline = pipeline_new(session),
                              .last_lost.operations.owner = runner};
    TAILQ_INIT(&runner->ready);
    TAILQ_INIT(&runner->contended);
    TAILQ_INIT(&runner->locking);
    TAILQ_INIT(&runner->waiting);
    TAILQ_INIT(&runner->fenced);
    TAILQ_INIT(&runner->answered);
    gauges_publish(runner, loop);
    runner->spared = must(talloc_named_const(runner, 0, "watchdog"));
    runner->sleepers = sleepers_new(runner, loop, session);
    runner->login_pause = loop_timer(runner, loop, end_pause, NULL);
    runner->fence_pause = loop_timer(runner, loop, retry_fenced, runner);
    runner->deadlines = loop_timer(runner, loop, check_deadlines, runner);
    return runner;
}

struct loop *runner_loop(const struct runner *runner)
{
    return runner->loop;
}

struct sleepers *runner_sleepers(const struct runner *runner)
{
    return runner->sleepers;
}

bool runner_idle(const struct runner *runner)
{
    return runner->count == 0;
}

const char *runner_trouble(const struct runner *runner)
{
    return runner->complained ? runner->session->link->failure : NULL;
}
