/* Keeps a gem in each post, and sees it out. */
#include "control/supervisor/gem_slot.h"

#include <fcntl.h>
#include <unistd.h>

#include "control/base/failure.h"
#include "control/base/text.h"
#include "control/config/settings.h"
#include "control/supervisor/log_entries.h"
#include "control/supervisor/pidfile.h"
#include "control/supervisor/stone.h"
#include "db/core/log.h"

static void close_listener(struct post *post)
{
    if (post->listener >= 0)
        close(post->listener);
    post->listener = -1;
}

static int end_post(struct post *post)
{
    TAILQ_REMOVE(&post->supervisor->posts, post, link);
    close_listener(post);
    if (--post->snapshot->users == 0)
        talloc_free(post->snapshot);
    return 0;
}

struct post *post_new(struct supervisor *supervisor, struct snapshot *snapshot, const char *port,
                      int listener)
{
    struct post *post = must(talloc_zero(supervisor, struct post));

    post->supervisor = supervisor;
    post->snapshot = talloc_steal(supervisor, snapshot);
    post->name = snapshot->name;
    post->port = text_copy(post, port);
    post->label = text_format(post, "%s-%s", snapshot->name, port);
    post->listener = listener;
    snapshot->users++;
    TAILQ_INSERT_TAIL(&supervisor->posts, post, link);
    talloc_set_destructor(post, end_post);
    return post;
}

static void set_cause(struct post *post, const char *cause)
{
    talloc_free(post->cause);
    post->cause = text_format(post, "gem %s cannot start: %s", post->label, cause);
    log_error("%s", post->cause);
}

void post_fill(struct post *post)
{
    struct child *gem = child_new(post, post->supervisor, post->label);
    struct launch *launch =
        gem != NULL ? snapshot_launch(gem, post->snapshot, post->port, post->listener, gem->far_end) : NULL;

    if (launch != NULL && child_start(gem, launch)) {
        talloc_free(launch);
        post->gem = gem;
        post->announced = false;
    } else {
        talloc_free(gem);
        set_cause(post, failure());
        backoff_count(&post->backoff, NULL, post->supervisor->now);
    }
    supervisor_again(post->supervisor);
}

bool post_ready(const struct post *post)
{
    return post->gem != NULL && post->gem->ready && !post->gem->ended;
}

static void announce(struct post *post)
{
    const struct running gem = {.label = post->label,
                                .name = post->name,
                                .port = post->port,
                                .pid = post->gem->pid,
                                .stop_timeout = json_number(post->snapshot->settings, "stop-timeout")};

    post->announced = true;
    TALLOC_FREE(post->cause);
    if (!pidfile_write(post->supervisor->home, &gem))
        log_error("%s", failure());
    log_info("gem %s is ready, as process %d", post->label, (int)gem.pid);
    supervisor_again(post->supervisor);
}

void post_appoint(struct post *post)
{
    post->state = POST_SERVING;
    announce(post);
}

static void dismiss_within(struct post *post, int signal_number, int64_t extra_ms)
{
    post->state = POST_LEAVING;
    post->leave_signal = signal_number;
    close_listener(post);
    if (post->gem != NULL && post->gem->kill_at == 0)
        post->gem->kill_at =
            post->supervisor->now + json_number(post->snapshot->settings, "stop-timeout") + extra_ms;
    supervisor_again(post->supervisor);
}

void post_dismiss(struct post *post, int signal_number)
{
    dismiss_within(post, signal_number, 0);
}

void posts_hurry(struct supervisor *supervisor, const char *name, const char *port)
{
    struct post *post;

    TAILQ_FOREACH (post, &supervisor->posts, link) {
        int64_t latest = supervisor->now + json_number(post->snapshot->settings, "stop-timeout");
        if (post_matches(post, name, port) && post->gem != NULL && post->gem->kill_at > latest &&
            post->gem->kill_at != INT64_MAX) {
            post->gem->kill_at = latest;
            supervisor_again(supervisor);
        }
    }
}

bool post_matches(const struct post *post, const char *name, const char *port)
{
    return (name == NULL || text_equal(post->name, name)) && (port == NULL || text_equal(post->port, port));
}

struct post *post_find(const struct supervisor *supervisor, const char *name, const char *port,
                       enum post_state state)
{
    struct post *post;

    TAILQ_FOREACH (post, &supervisor->posts, link) {
        if (post->state == state && post_matches(post, name, port))
            return post;
    }
    return NULL;
}

static void bury(struct post *post)
{
    struct child *gem = post->gem;

    if (post->announced)
        pidfile_remove(post->supervisor->home, post->label, gem->pid);
    if (post->state == POST_LEAVING)
        log_info("gem %s, process %d, %s", post->label, (int)gem->pid, process_ending(gem, gem->status));
    else if (post->state == POST_CANDIDATE || !gem->ready)
        set_cause(post, child_cause(gem, gem));
    else
        log_error("gem %s, process %d, died: %s", post->label, (int)gem->pid, child_cause(gem, gem));
    if (post->state != POST_LEAVING || (gem->status != 0 && gem->ready))
        journal_death(gem, post->label);
    backoff_count(&post->backoff, gem, post->supervisor->now);
    TALLOC_FREE(post->gem);
    supervisor_again(post->supervisor);
}

/* The port stays open throughout, so connections that the old gem no longer takes wait for the new one. */
static void renew(struct post *post)
{
    int listener = post->listener >= 0 ? fcntl(post->listener, F_DUPFD_CLOEXEC, 0) : -1;

    if (post->listener >= 0 && listener < 0)
        return;

    struct post *next = post_new(post->supervisor, post->snapshot, post->port, listener);
    next->state = POST_SERVING;
    next->replacements = post->replacements;
    log_info("gem %s, process %d, has asked to be replaced", post->label, (int)post->gem->pid);
    journal_renewal(post->gem, post->label);

    /* Nobody asked for this or waits for it, so a request that is within its timeout must not be killed. */
    dismiss_within(post, SIGQUIT, settings_longest_timeout(post->snapshot->settings));
}

/* An idle gem does not notice by itself that a migration has left it behind. */
static void mark_older_gems(const struct post *post)
{
    const char *application = json_text(post->snapshot->settings, "application");
    struct post *other;

    TAILQ_FOREACH (other, &post->supervisor->posts, link) {
        if (post_ready(other) && other->gem->migrated_at < post->gem->migrated_at &&
            text_equal(json_text(other->snapshot->settings, "application"), application))
            other->gem->outdated = true;
    }
}

static void advance(struct post *post)
{
    struct supervisor *supervisor = post->supervisor;

    if (post->gem != NULL && post->state == POST_CANDIDATE)
        mark_older_gems(post);
    if (post->gem != NULL && post->gem->ended)
        bury(post);
    if (post->gem != NULL) {
        child_enforce(post->gem, json_number(post->snapshot->settings, "start-timeout"));
        if (post->state == POST_SERVING && post->gem->ready && !post->announced)
            announce(post);
        if (post->state == POST_SERVING && post->gem->ready && post->gem->retiring)
            renew(post);
        /* Until a gem is ready, SIGQUIT may still mean a core dump. */
        if (post->leave_signal != 0 && (post->leave_signal != SIGQUIT || post->gem->ready)) {
            child_signal(post->gem, post->leave_signal);
            post->leave_signal = 0;
        }
    } else if (post->state == POST_LEAVING) {
        talloc_free(post);
        supervisor_again(supervisor);
    } else if (post->state == POST_SERVING && stone_ready(supervisor->stone) &&
               supervisor_due(supervisor, post->backoff.until)) {
        post->replacements++;
        post_fill(post);
    }
}

void posts_advance(struct supervisor *supervisor)
{
    struct post *post;
    struct post *next;

    TAILQ_FOREACH_SAFE (post, &supervisor->posts, link, next) {
        advance(post);
    }
}

json_t *posts_describe(const struct supervisor *supervisor)
{
    json_t *gems = json_array();
    const struct post *post;

    TAILQ_FOREACH (post, &supervisor->posts, link) {
        const char *state = post->state == POST_LEAVING ? "stopping" : "starting";
        const char *error = post->cause;
        if (post->state == POST_SERVING && post_ready(post) && post->gem->outdated) {
            state = "outdated";
            error = "its code lacks a migration that the data has had, so it runs nothing: restart it";
        } else if (post->state == POST_SERVING && post_ready(post)) {
            state = "running";
        } else if (post->state == POST_SERVING && post->cause != NULL) {
            state = "failing";
        }
        json_array_append_new(gems,
                              json_pack("{ss ss ss si si ss*}", "name", post->name, "port", post->port,
                                        "state", state, "pid", post->gem != NULL ? (int)post->gem->pid : 0,
                                        "replacements", (int)post->replacements, "error", error));
    }
    return gems;
}
