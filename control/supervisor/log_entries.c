/*
 * Writes the supervisor's entries to the spool, and runs the log loader. That is a separate process because
 * it waits for the stone, which the supervisor must never do.
 */
#include "control/supervisor/log_entries.h"

#include <sys/wait.h>
#include <unistd.h>

#include "control/base/failure.h"
#include "control/base/text.h"
#include "control/supervisor/stone.h"
#include "db/core/log.h"
#include "db/log/spool.h"

enum {
    LOOK_MS = 1000,
    AFTER_FAILURE_MS = 10000,
    LONGEST_REST_MS = 3600000,
    RESTS_PER_AGE = 10,
    RENEWAL_MS = 60000
};

static struct draft *begin(gem_priority priority, pid_t pid, const char *origin, const char *tag, char *label)
{
    struct draft *draft = must(draft_new(priority));

    draft_head(draft, pid, origin, tag, label);
    talloc_free(label);
    return draft;
}

static void finish(const struct supervisor *supervisor, struct draft *draft)
{
    spool_write(supervisor->home, draft);
    draft_free(draft);
}

void log_entries_add_death(const struct child *child, const char *origin)
{
    char *ending = process_ending(NULL, child->status);
    const char *cause = child->kill_at == INT64_MAX ? "it did not stop in time" : child->error;
    struct draft *draft = begin(GEM_LOG_FATAL, child->pid, origin, "death",
                                text_format(NULL, "%s %s%s%s", origin, ending, cause != NULL ? ": " : "",
                                            cause != NULL ? cause : ""));

    draft_open(draft, "death", '{');
    if (WIFSIGNALED(child->status))
        draft_number(draft, "signal", WTERMSIG(child->status));
    else
        draft_number(draft, "status", WEXITSTATUS(child->status));
    draft_number(draft, "lived_ms", child->supervisor->now - child->started_at);
    finish(child->supervisor, draft);
    talloc_free(ending);
}

void log_entries_add_job(const struct job *job)
{
    static const char *const verbs[] = {
        [JOB_START] = "start", [JOB_RESTART] = "restart", [JOB_STOP] = "stop"};

    if (job->kind == JOB_STONE || (job->changed == 0 && job->error == NULL))
        return;

    char *label =
        text_format(NULL, "%s %s%s%s", verbs[job->kind], job->name != NULL ? job->name : "everything",
                    job->port != NULL ? " " : "", job->port != NULL ? job->port : "");
    label = must(job->error != NULL ? talloc_asprintf_append(label, " failed: %s", job->error)
                                    : talloc_asprintf_append(label, ": %d gem%s", job->changed,
                                                             job->changed == 1 ? "" : "s"));
    finish(job->supervisor, begin(job->error != NULL ? GEM_LOG_ERROR : GEM_LOG_INFO, getpid(),
                                  job->name != NULL ? job->name : "supervisor", "control", label));
}

void log_entries_add_recycling(const struct child *child, const char *origin)
{
    struct log_loader_state *loader = &child->supervisor->loader;

    if (child->supervisor->now < loader->recycling_quiet_until)
        return;
    loader->recycling_quiet_until = child->supervisor->now + RENEWAL_MS;
    finish(child->supervisor,
           begin(GEM_LOG_INFO, child->pid, origin, "control", text_format(NULL, "recycle %s", origin)));
}

void log_loader_advance(struct supervisor *supervisor)
{
    struct log_loader_state *loader = &supervisor->loader;
    const char *const arguments[] = {process_self(), "--home", supervisor->home, "keep-log", NULL};
    char spool[PATH_MAX];

    /* No loader starts while the stone is being asked to exit: its session would prevent that. */
    if (loader->pid > 0 || !stone_ready(supervisor->stone) || supervisor->closing ||
        (supervisor->stone->released && !TAILQ_EMPTY(&supervisor->jobs)))
        return;
    if (loader->look_at == 0) {
        loader->look_at = supervisor->now + LOOK_MS;
        loader->loaded_at = supervisor->now;
    }
    if (!supervisor_due(supervisor, loader->look_at))
        return;
    loader->look_at = supervisor->now + LOOK_MS;
    supervisor_due(supervisor, loader->look_at);

    int64_t rest = json_number(supervisor->stone->configuration, "log-age") / RESTS_PER_AGE;
    spool_path(spool, supervisor->home, SPOOL_NEW);
    if (!loader->failed && access(spool, F_OK) != 0 &&
        supervisor->now - loader->loaded_at < (rest < LONGEST_REST_MS ? rest : LONGEST_REST_MS))
        return;
    loader->loaded_at = supervisor->now;
    loader->pid = process_spawn(&(struct launch){.arguments = arguments, .end_signal = SIGKILL});
    if (loader->pid < 0)
        log_error("%s", failure());
}

void log_loader_reaped(struct supervisor *supervisor, pid_t pid, int status)
{
    struct log_loader_state *loader = &supervisor->loader;

    if (pid != loader->pid)
        return;
    loader->pid = 0;
    loader->failed = status != 0;
    if (loader->failed)
        loader->look_at = supervisor->now + AFTER_FAILURE_MS;
}
