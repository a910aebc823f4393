/* Runs small steps as one job, each in a transaction of its own. */
#include "fcgi-worker/migrations/declared.h"

#include <gempool/clock.h>
#include <gempool/memory.h>
#include <gempool/password.h>
#include <stdio.h>

#include "db/collections/prepare.h"
#include "db/collections/services.h"
#include "db/core/log.h"
#include "db/objects/builds.h"
#include "fcgi-worker/scheduler/job.h"

struct step_job {
    struct job job;
    small_step *step;
    void *data;
    size_t elements;
    int attempts; /* of this step */
    bool more;
    char *failure;
};

static struct {
    struct runner *runner;
    bool running;
    bool wanted;
} background;

static __attribute__((constructor)) void offer_services(void)
{
    collection_services = (struct collection_services){gem_now_ms, gem_hash_password, gem_log};
}

static void note_failure(struct step_job *job, const char *failure)
{
    talloc_free(job->failure);
    job->failure = failure != NULL ? must(talloc_strdup(job, failure)) : NULL;
}

/* A step that has lost to a writer is taken again with fewer elements. */
static bool attempt(struct job *base)
{
    struct step_job *job = (struct step_job *)base;
    const char *failure = NULL;

    job->elements = job->attempts++ > 0              ? (job->elements + 1) / 2
                    : 2 * job->elements < BUILD_STEP ? 2 * job->elements
                                                     : BUILD_STEP;
    job->more = job->step(job->data, job->elements, &failure);
    note_failure(job, failure);
    return true;
}

static void fail(struct job *base, const gem_exception *exception)
{
    note_failure((struct step_job *)base, gem_exception_message(exception));
}

static void describe(const struct job *base, char *text, size_t size)
{
    (void)base;
    snprintf(text, size, "declarations and new indexes");
}

static char *run_steps(TALLOC_CTX *owner, struct runner *runner, small_step *step, void *data)
{
    static const struct job_kind kind = {attempt, fail, describe, NULL};
    struct step_job *job = must(talloc(runner, struct step_job));

    *job = (struct step_job){.job = {.kind = &kind,
                                     .runner = runner,
                                     .isolation = GEM_SNAPSHOT,
                                     .is_bookkeeping = true,
                                     .deadline = NO_DEADLINE,
                                     .timeout_ms = INT64_MAX},
                             .step = step,
                             .data = data,
                             .elements = BUILD_STEP,
                             .more = true};
    while (job->more && job->failure == NULL && !runner->leaving) {
        job->attempts = 0;

        enum ending ending = job_run(&job->job);
        if (ending == ENDING_REFUSED)
            note_failure(job, job->job.obstacle);
        job->more |= ending != ENDING_DONE;
    }

    char *failure = talloc_steal(owner, job->failure);
    talloc_free(job);
    return failure;
}

static void build_in_background(void *data)
{
    (void)data;
    while (background.wanted) {
        background.wanted = false;

        char *failure = run_steps(NULL, background.runner, builds_step_and_log, NULL);
        if (failure != NULL)
            log_error("%s", failure);
        talloc_free(failure);
    }
    background.running = false;
}

static int start_building(char *sentinel) /* NOLINT(readability-non-const-parameter): talloc's type */
{
    (void)sentinel;
    background.wanted = true;
    if (!background.running)
        scheduler_start(background.runner->scheduler, build_in_background, NULL);
    background.running = true;
    return 0;
}

/* An index that the request has made is there only after its commit, which is over when its memory goes. */
static void want_builds(void)
{
    char *sentinel = must(talloc(gem_context(), char));

    talloc_set_destructor(sentinel, start_building);
}

/*
 * Only the first gem of a start or a restart applies its declarations. One that replaces a gem of older code
 * would otherwise take back what newer code, on another server or host, has stored since.
 */
char *declared_apply(TALLOC_CTX *owner, struct runner *runner, const struct launch *launch)
{
    struct preparation *preparation = preparation_new(runner);
    char *failure =
        launch->follows || launch->guest ? NULL : run_steps(owner, runner, preparation_step, preparation);

    if (failure == NULL)
        preparation_end(preparation);
    talloc_free(preparation);
    background.runner = runner;
    if (launch->follows)
        start_building(NULL);
    builds_wanted = want_builds;
    return failure;
}
