/* Runs jobs in order, and holds the two simple ones: stopping gems, and getting a stone. */
#include "control/supervisor/job.h"

#include <unistd.h>

#include "control/base/failure.h"
#include "control/base/text.h"
#include "control/supervisor/connection.h"
#include "control/supervisor/gem_slot.h"
#include "control/supervisor/log_entries.h"
#include "control/supervisor/stone.h"
#include "db/cluster/config.h"
#include "db/core/log.h"

enum {
    ASK_INTERVAL_MS = 200,
    STONE_EXIT_MS = 60000
};

void job_fail(struct job *job)
{
    job->error = text_copy(job, failure());
    job->step = NULL;
}

bool job_want_stone(struct job *job)
{
    struct stone *stone = job->supervisor->stone;
    bool idle = TAILQ_EMPTY(&job->supervisor->slots) && stone_gone(stone);

    /* stone.conf is read only for a first start or a restart. A stone that crashes keeps its settings. */
    if ((idle || job->kind == JOB_RESTART || stone->configuration == NULL) && !stone_configure(stone)) {
        job_fail(job);
        return false;
    }
    if (job->kind == JOB_RESTART)
        stone_renew(stone);
    if (job->kind != JOB_STONE)
        stone->backoff.until = 0;
    job->uses_stone = true;
    stone->stays = !job->supervisor->closing && cluster_has(job->supervisor->home, CLUSTER_SELF);
    /*
     * A stone that is starting now may fail for a cause that has been fixed since, so the job ignores that
     * failure and waits for the next attempt.
     */
    job->stone_count = (int)stone->failures + (stone->child != NULL && !stone->child->ready);
    return true;
}

bool job_has_stone(struct job *job)
{
    const struct stone *stone = job->supervisor->stone;

    if (stone_ready(stone))
        return !stone->released;
    if ((int)stone->failures > job->stone_count) {
        failure_set("%s", stone->cause);
        job_fail(job);
    }
    return false;
}

static void await_stone(struct job *job)
{
    struct supervisor *supervisor = job->supervisor;

    if (supervisor->closing && TAILQ_EMPTY(&supervisor->slots)) {
        failure_set("the supervisor is stopping");
        job_fail(job);
    } else if (job_has_stone(job)) {
        if (TAILQ_EMPTY(&supervisor->slots))
            supervisor->stone->held_until = supervisor->now + STONE_LINGER_MS;
        job->step = NULL;
    }
}

static void begin_stone(struct job *job)
{
    if (job_want_stone(job))
        job->step = await_stone;
}

static bool others_have_work(const struct supervisor *supervisor)
{
    const struct job *job;

    TAILQ_FOREACH (job, &supervisor->jobs, link) {
        if (job->kind != JOB_STOP)
            return true;
    }
    return gem_slot_find(supervisor, NULL, NULL, SLOT_SERVING) != NULL;
}

/*
 * After the last gem has stopped, waits for the stone to exit, unless other sessions are using it. One answer
 * of "busy" proves nothing, as the stone may not have noticed yet that the gems have gone. So it is asked
 * repeatedly, and the job ends after three such answers.
 */
static void await_exit(struct job *job)
{
    struct supervisor *supervisor = job->supervisor;
    struct stone *stone = supervisor->stone;

    if (others_have_work(supervisor) || stone->stays ||
        (stone->child != NULL && stone->child->busy_count >= job->stone_count + 3)) {
        job->step = NULL;
    } else if (TAILQ_EMPTY(&supervisor->slots) && !supervisor->closing && !stone_gone(stone)) {
        if (job->deadline == 0)
            job->deadline = supervisor->now + STONE_EXIT_MS;
        if (supervisor_due(supervisor, job->deadline)) {
            failure_set("the gems have stopped, but the stone does not answer; see %s/log/stone.log",
                        supervisor->home);
            job_fail(job);
        } else if (supervisor_due(supervisor, job->next_ask)) {
            stone_release(stone);
            job->next_ask = supervisor->now + ASK_INTERVAL_MS;
            supervisor_again(supervisor);
        }
    }
}

static void await_gems(struct job *job)
{
    const struct child *stone = job->supervisor->stone->child;

    if (gem_slot_find(job->supervisor, job->name, job->port, SLOT_LEAVING) == NULL) {
        job->stone_count = stone != NULL ? stone->busy_count : 0;
        job->awaits_exit = true;
        job->step = await_exit;
    }
}

static void begin_stop(struct job *job)
{
    for (struct gem_slot *slot;
         (slot = gem_slot_find(job->supervisor, job->name, job->port, SLOT_SERVING)) != NULL;) {
        gem_slot_stop(slot, SIGTERM);
        job->changed++;
    }
    job->supervisor->stone->stays &= job->name != NULL;
    gem_slots_cap_stop_time(job->supervisor, job->name, job->port);
    job->step = await_gems;
}

static int end_job(struct job *job)
{
    TAILQ_REMOVE(&job->supervisor->jobs, job, link);
    return 0;
}

void job_add(struct supervisor *supervisor, enum job_kind kind, const char *name, const char *port,
             struct connection *connection)
{
    static job_step *const first_steps[] = {[JOB_START] = rollout_begin,
                                            [JOB_RESTART] = rollout_begin,
                                            [JOB_STOP] = begin_stop,
                                            [JOB_STONE] = begin_stone};
    struct job *job = must(talloc_zero(supervisor, struct job));

    job->supervisor = supervisor;
    job->kind = kind;
    job->name = text_copy(job, name);
    job->port = text_copy(job, port);
    job->connection = connection;
    job->step = first_steps[kind];
    TAILQ_INSERT_TAIL(&supervisor->jobs, job, link);
    talloc_set_destructor(job, end_job);
    supervisor_again(supervisor);
}

void jobs_close(struct supervisor *supervisor)
{
    supervisor->closing = true;
    job_add(supervisor, JOB_STOP, NULL, NULL, NULL);
}

/*
 * Whether an earlier job concerns the same server. If this job is a stop, the earlier start is abandoned
 * after stop-timeout, so that a start that hangs cannot block it.
 */
static bool must_wait(const struct job *job)
{
    struct supervisor *supervisor = job->supervisor;
    bool waits = false;

    for (struct job *earlier = TAILQ_FIRST(&supervisor->jobs); earlier != job;
         earlier = TAILQ_NEXT(earlier, link)) {
        if (earlier->kind == JOB_STONE || earlier->awaits_exit ||
            (earlier->name != NULL && job->name != NULL && !text_equal(earlier->name, job->name)))
            continue;
        waits = true;
        if (job->kind == JOB_STOP && earlier->server != NULL && earlier->give_up_at == 0) {
            earlier->give_up_at = supervisor->now + json_number(earlier->server->settings, "stop-timeout");
            supervisor_again(supervisor);
        }
    }
    return waits;
}

static void finish(struct job *job, bool exiting)
{
    struct supervisor *supervisor = job->supervisor;

    log_entries_add_job(job);
    if (job->connection != NULL) {
        connection_answer(job->connection, json_pack("{si ss* si}", "changed", job->changed, "error",
                                                     job->error, "exiting", exiting ? (int)getpid() : 0));
    } else if (job->error != NULL) {
        log_error("%s", job->error);
        if ((job->kind == JOB_START || job->kind == JOB_STONE) && !supervisor->closing) {
            supervisor->failed = true;
            jobs_close(supervisor);
        }
    }
    talloc_free(job);
    supervisor_again(supervisor);
}

void jobs_advance(struct supervisor *supervisor)
{
    struct job *job;
    struct job *next;

    TAILQ_FOREACH_SAFE (job, &supervisor->jobs, link, next) {
        if (!job->begun && job->kind != JOB_STONE && must_wait(job))
            continue;
        job->begun = true;
        job_step *step = job->step;
        step(job);
        if (job->step == NULL)
            finish(job, false);
        else if (job->step != step)
            supervisor_again(supervisor);
    }
}

bool jobs_need_stone(const struct supervisor *supervisor)
{
    const struct job *job;

    TAILQ_FOREACH (job, &supervisor->jobs, link) {
        if (job->uses_stone)
            return true;
    }
    return false;
}

bool jobs_allow_exit(const struct supervisor *supervisor)
{
    const struct job *job;

    TAILQ_FOREACH (job, &supervisor->jobs, link) {
        if (!job->awaits_exit)
            return false;
    }
    return !TAILQ_EMPTY(&supervisor->jobs) || !connections_pending(supervisor);
}

void jobs_answer_exit(struct supervisor *supervisor)
{
    struct job *job;
    struct job *next;

    TAILQ_FOREACH_SAFE (job, &supervisor->jobs, link, next) {
        finish(job, true);
    }
}
