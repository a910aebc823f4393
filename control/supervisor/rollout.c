/*
 * The steps of a start or a restart, in the order they run from the bottom of this file up. New gems are
 * candidates until all are ready. Only then do the old ones drain, so a failure leaves things as they were.
 */
#include <errno.h>
#include <inttypes.h>
#include <unistd.h>

#include "control/base/failure.h"
#include "control/base/text.h"
#include "control/config/listener.h"
#include "control/supervisor/gem_slot.h"
#include "control/supervisor/job.h"
#include "control/supervisor/pidfile.h"
#include "control/supervisor/stone.h"

enum {
    ORPHAN_POLL_MS = 20
};

static bool is_candidate(const struct job *job, const struct post *post)
{
    return post->state == POST_CANDIDATE && post_matches(post, job->name, NULL);
}

static void await_leavers(struct job *job)
{
    if (post_find(job->supervisor, job->name, NULL, POST_LEAVING) == NULL)
        job->step = NULL;
    else
        posts_hurry(job->supervisor, job->name, NULL);
}

static bool is_outdated(const struct job *job)
{
    const struct post *post;

    TAILQ_FOREACH (post, &job->supervisor->posts, link) {
        if (post->state == POST_SERVING && post_matches(post, job->name, NULL) && post->gem != NULL &&
            post->gem->outdated)
            return true;
    }
    return false;
}

/* Withdraws the candidates, with failure() as the cause. */
static void abandon(struct job *job)
{
    struct supervisor *supervisor = job->supervisor;
    bool serving = post_find(supervisor, job->name, NULL, POST_SERVING) != NULL;

    if (serving && job->kind == JOB_RESTART && !supervisor->closing)
        failure_set("%s\nThe old gems of %s %s.", failure(), job->name,
                    is_outdated(job) ? "run nothing, because the data has had a migration that their code "
                                       "lacks. Mend the new code, and restart"
                                     : "are still serving");
    job_fail(job);
    job->changed = 0;
    job->step = await_leavers;
    /* A candidate shares its port with the old gem, so it may have requests from the moment it is ready. */
    for (struct post *post; (post = post_find(supervisor, job->name, NULL, POST_CANDIDATE)) != NULL;)
        post_dismiss(post, serving ? SIGQUIT : SIGTERM);
}

/* Abandons the job if a stop has waited long enough for it. */
static bool overtaken(struct job *job)
{
    struct post *post;

    if (!job->supervisor->closing &&
        (job->give_up_at == 0 || !supervisor_due(job->supervisor, job->give_up_at)))
        return false;
    /* One that is not ready has no requests, and an unfinished migration commits nothing. */
    TAILQ_FOREACH (post, &job->supervisor->posts, link) {
        if (is_candidate(job, post) && !post_ready(post))
            post_dismiss(post, SIGKILL);
    }
    failure_set("%s was stopped before it was ready", job->name);
    abandon(job);
    return true;
}

static bool stone_is_there(struct job *job)
{
    if (job_has_stone(job))
        return true;
    if (job->step == NULL)
        abandon(job);
    return false;
}

static void hand_over(struct job *job)
{
    struct supervisor *supervisor = job->supervisor;
    struct post *post;

    while (job->kind == JOB_RESTART &&
           (post = post_find(supervisor, job->name, job->port, POST_SERVING)) != NULL)
        post_dismiss(post, SIGQUIT);
    while ((post = post_find(supervisor, job->name, NULL, POST_CANDIDATE)) != NULL) {
        post_appoint(post);
        job->changed++;
    }
    job->step = await_leavers;
}

/* A start also waits for gems that were being replaced already, since it returns when the gems answer. */
static bool is_awaited(const struct job *job, const struct post *post)
{
    return is_candidate(job, post) || (job->kind == JOB_START && post->state == POST_SERVING &&
                                       post_matches(post, job->name, job->port));
}

static void await_gems(struct job *job)
{
    struct post *post;
    bool first = true;
    bool migrated = false;
    bool all_ready = true;

    if (overtaken(job))
        return;
    TAILQ_FOREACH (post, &job->supervisor->posts, link) {
        if (is_awaited(job, post) && post->cause != NULL) {
            failure_set("%s%s", post->cause,
                        post->state == POST_SERVING ? "\n`gempool restart` loads new code and settings."
                                                    : "");
            abandon(job);
            return;
        }
    }
    /* The first candidate starts alone, so that one gem runs the migrations. */
    TAILQ_FOREACH (post, &job->supervisor->posts, link) {
        if (!is_awaited(job, post))
            continue;
        if (post->gem == NULL && !stone_is_there(job))
            return;
        if (post->state == POST_CANDIDATE) {
            if (post->gem == NULL && (first || migrated))
                post_fill(post);
            migrated = first ? post_ready(post) : migrated;
            first = false;
        }
        all_ready = all_ready && post_ready(post);
    }
    if (all_ready)
        hand_over(job);
}

static void get_stone(struct job *job)
{
    job->step = await_gems;
    if (!job_want_stone(job))
        abandon(job);
}

enum progress {
    PROGRESS_DONE,
    PROGRESS_LATER,
    PROGRESS_FAILED
};

static enum progress open_port(struct job *job, const char *port, const struct post *old, int *listener)
{
    *listener = old != NULL ? listener_inherit(job->server, port, old->listener,
                                               json_text(old->snapshot->settings, "bind"))
                            : listener_of_gem(job->server, port, -1);
    if (*listener < 0 && errno == EADDRINUSE && job->supervisor->now < job->supervisor->orphans_until)
        return PROGRESS_LATER;
    return *listener >= 0 ? PROGRESS_DONE : PROGRESS_FAILED;
}

/* What to do about a gem of this port that is not this supervisor's. */
static enum progress meet_stranger(struct job *job, const struct running *gem)
{
    struct supervisor *supervisor = job->supervisor;

    if (gem->keeper == KEEPER_LOST) {
        if (supervisor->now >= supervisor->orphans_until + gem->stop_timeout)
            running_signal(gem, SIGKILL);
        return PROGRESS_LATER;
    }
    if (!text_equal(gem->name, job->name)) {
        failure_set("the server %s already has a gem called %s", gem->name, gem->label);
        return PROGRESS_FAILED;
    }
    if (job->kind == JOB_START)
        return PROGRESS_DONE;
    failure_set("gem %s was started by `gempool run`, so it cannot be replaced: stop it first", gem->label);
    return PROGRESS_FAILED;
}

static enum progress add_candidate(struct job *job, const char *port)
{
    struct supervisor *supervisor = job->supervisor;
    struct post *old = post_find(supervisor, job->name, port, POST_SERVING);
    int listener = -1;

    if (old != NULL && job->kind == JOB_START) {
        old->backoff.until = 0;
        TALLOC_FREE(old->cause);
        return PROGRESS_DONE;
    }
    if (old == NULL) {
        char *label = text_format(job, "%s-%s", job->name, port);
        const struct running *stranger = pidfile_read(label, supervisor->home, label);
        enum progress progress = stranger != NULL ? meet_stranger(job, stranger) : PROGRESS_DONE;
        talloc_free(label);
        if (stranger != NULL)
            return progress;
    }
    if (job->snapshot == NULL) {
        const char *folder =
            text_format(job, "%s/run/code/%" PRIu64, supervisor->home, ++supervisor->snapshot_count);
        if ((job->snapshot = snapshot_take(job, supervisor->home, job->server, folder)) == NULL)
            return PROGRESS_FAILED;
    }
    enum progress progress = names_a_port(port) ? open_port(job, port, old, &listener) : PROGRESS_DONE;
    if (progress == PROGRESS_DONE)
        post_new(supervisor, job->snapshot, port, listener);
    return progress;
}

static void add_candidates(struct job *job)
{
    if (overtaken(job))
        return;
    for (const char *port; (port = job->server->all_gems[job->next_gem]) != NULL; job->next_gem++) {
        if (job->port != NULL && !text_equal(port, job->port))
            continue;
        enum progress progress = add_candidate(job, port);
        if (progress == PROGRESS_LATER)
            supervisor_due(job->supervisor, job->supervisor->now + ORPHAN_POLL_MS);
        if (progress == PROGRESS_FAILED)
            abandon(job);
        if (progress != PROGRESS_DONE)
            return;
    }
    get_stone(job);
}

void rollout_begin(struct job *job)
{
    job->server = registry_load(job, job->supervisor->home, job->name);
    if (job->server == NULL || (job->port != NULL && !server_has(job->server, job->port)))
        job_fail(job);
    else
        job->step = add_candidates;
}
