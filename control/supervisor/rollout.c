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

static bool is_candidate(const struct job *job, const struct gem_slot *slot)
{
    return slot->state == SLOT_CANDIDATE && gem_slot_matches(slot, job->name, NULL);
}

static void await_old_gems(struct job *job)
{
    if (gem_slot_find(job->supervisor, job->name, NULL, SLOT_LEAVING) == NULL)
        job->step = NULL;
    else
        gem_slots_cap_stop_time(job->supervisor, job->name, NULL);
}

static bool is_outdated(const struct job *job)
{
    const struct gem_slot *slot;

    TAILQ_FOREACH (slot, &job->supervisor->slots, link) {
        if (slot->state == SLOT_SERVING && gem_slot_matches(slot, job->name, NULL) && slot->gem != NULL &&
            slot->gem->outdated)
            return true;
    }
    return false;
}

/* Withdraws the candidates, with failure() as the cause. */
static void abandon(struct job *job)
{
    struct supervisor *supervisor = job->supervisor;
    bool serving = gem_slot_find(supervisor, job->name, NULL, SLOT_SERVING) != NULL;

    if (serving && job->kind == JOB_RESTART && !supervisor->closing)
        failure_set("%s\nThe old gems of %s %s.", failure(), job->name,
                    is_outdated(job) ? "run nothing, because the data has had a migration that their code "
                                       "lacks. Mend the new code, and restart"
                                     : "are still serving");
    job_fail(job);
    job->changed = 0;
    job->step = await_old_gems;
    /* A candidate shares its port with the old gem, so it may have requests from the moment it is ready. */
    for (struct gem_slot *slot; (slot = gem_slot_find(supervisor, job->name, NULL, SLOT_CANDIDATE)) != NULL;)
        gem_slot_stop(slot, serving ? SIGQUIT : SIGTERM);
}

/* Abandons the job if a stop has waited long enough for it. */
static bool abandon_if_stopping(struct job *job)
{
    struct gem_slot *slot;

    if (!job->supervisor->closing &&
        (job->give_up_at == 0 || !supervisor_due(job->supervisor, job->give_up_at)))
        return false;
    /*
     * A gem that is not ready can be killed: it has no requests, and an unfinished migration commits nothing.
     */
    TAILQ_FOREACH (slot, &job->supervisor->slots, link) {
        if (is_candidate(job, slot) && !gem_slot_ready(slot))
            gem_slot_stop(slot, SIGKILL);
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
    struct gem_slot *slot;

    while (job->kind == JOB_RESTART &&
           (slot = gem_slot_find(supervisor, job->name, job->port, SLOT_SERVING)) != NULL)
        gem_slot_stop(slot, SIGQUIT);
    while ((slot = gem_slot_find(supervisor, job->name, NULL, SLOT_CANDIDATE)) != NULL) {
        gem_slot_promote(slot);
        job->changed++;
    }
    job->step = await_old_gems;
}

/* A start also waits for gems that were being replaced already, since it returns when the gems answer. */
static bool is_awaited(const struct job *job, const struct gem_slot *slot)
{
    return is_candidate(job, slot) || (job->kind == JOB_START && slot->state == SLOT_SERVING &&
                                       gem_slot_matches(slot, job->name, job->port));
}

static void await_gems(struct job *job)
{
    struct gem_slot *slot;
    bool first = true;
    bool migrated = false;
    bool all_ready = true;

    if (abandon_if_stopping(job))
        return;
    TAILQ_FOREACH (slot, &job->supervisor->slots, link) {
        if (is_awaited(job, slot) && slot->cause != NULL) {
            failure_set("%s%s", slot->cause,
                        slot->state == SLOT_SERVING ? "\n`gempool restart` loads new code and settings."
                                                    : "");
            abandon(job);
            return;
        }
    }
    /* The first candidate starts alone, so that one gem runs the migrations. */
    TAILQ_FOREACH (slot, &job->supervisor->slots, link) {
        if (!is_awaited(job, slot))
            continue;
        if (slot->gem == NULL && !stone_is_there(job))
            return;
        if (slot->state == SLOT_CANDIDATE) {
            if (slot->gem == NULL && (first || migrated))
                gem_slot_start_gem(slot);
            migrated = first ? gem_slot_ready(slot) : migrated;
            first = false;
        }
        all_ready = all_ready && gem_slot_ready(slot);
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

static enum progress open_port(struct job *job, const char *port, const struct gem_slot *old, int *listener)
{
    *listener = old != NULL ? listener_inherit(job->server, port, old->listener,
                                               json_text(old->deployment->settings, "bind"))
                            : listener_of_gem(job->server, port, -1);
    if (*listener < 0 && errno == EADDRINUSE && job->supervisor->now < job->supervisor->orphans_until)
        return PROGRESS_LATER;
    return *listener >= 0 ? PROGRESS_DONE : PROGRESS_FAILED;
}

/* Handles a gem that has this port and is not this supervisor's: an orphan, or one of `gempool run`. */
static enum progress handle_unsupervised(struct job *job, const struct running *gem)
{
    struct supervisor *supervisor = job->supervisor;

    if (gem->supervision == ORPHANED) {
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
    struct gem_slot *old = gem_slot_find(supervisor, job->name, port, SLOT_SERVING);
    int listener = -1;

    if (old != NULL && job->kind == JOB_START) {
        old->backoff.until = 0;
        TALLOC_FREE(old->cause);
        return PROGRESS_DONE;
    }
    if (old == NULL) {
        char *label = text_format(job, "%s-%s", job->name, port);
        const struct running *unsupervised = pidfile_read(label, supervisor->home, label);
        enum progress progress =
            unsupervised != NULL ? handle_unsupervised(job, unsupervised) : PROGRESS_DONE;
        talloc_free(label);
        if (unsupervised != NULL)
            return progress;
    }
    if (job->deployment == NULL) {
        const char *folder =
            text_format(job, "%s/run/code/%" PRIu64, supervisor->home, ++supervisor->deployment_count);
        if ((job->deployment = deployment_new(job, supervisor->home, job->server, folder)) == NULL)
            return PROGRESS_FAILED;
    }
    enum progress progress = names_a_port(port) ? open_port(job, port, old, &listener) : PROGRESS_DONE;
    if (progress == PROGRESS_DONE)
        gem_slot_new(supervisor, job->deployment, port, listener);
    return progress;
}

static void add_candidates(struct job *job)
{
    if (abandon_if_stopping(job))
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
