/* Spools the supervisor's entries. The keeper is a process of its own, since it waits for the stone. */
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

void journal_death(const struct child *child, const char *origin)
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
    draft_number(draft, "lived_ms", child->supervisor->now - child->born);
    finish(child->supervisor, draft);
    talloc_free(ending);
}

void journal_job(const struct job *job)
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

void journal_renewal(const struct child *child, const char *origin)
{
    struct journal *journal = &child->supervisor->journal;

    if (child->supervisor->now < journal->renewals_quiet_until)
        return;
    journal->renewals_quiet_until = child->supervisor->now + RENEWAL_MS;
    finish(child->supervisor,
           begin(GEM_LOG_INFO, child->pid, origin, "control", text_format(NULL, "recycle %s", origin)));
}

void journal_advance(struct supervisor *supervisor)
{
    struct journal *journal = &supervisor->journal;
    const char *const arguments[] = {process_self(), "--home", supervisor->home, "keep-log", NULL};
    char spool[PATH_MAX];

    /* The keeper's session would keep a stone that is being asked to go. */
    if (journal->keeper > 0 || !stone_ready(supervisor->stone) || supervisor->closing ||
        (supervisor->stone->released && !TAILQ_EMPTY(&supervisor->jobs)))
        return;
    if (journal->look_at == 0) {
        journal->look_at = supervisor->now + LOOK_MS;
        journal->kept_at = supervisor->now;
    }
    if (!supervisor_due(supervisor, journal->look_at))
        return;
    journal->look_at = supervisor->now + LOOK_MS;
    supervisor_due(supervisor, journal->look_at);

    int64_t rest = json_number(supervisor->stone->configuration, "log-age") / RESTS_PER_AGE;
    spool_path(spool, supervisor->home, SPOOL_NEW);
    if (!journal->failed && access(spool, F_OK) != 0 &&
        supervisor->now - journal->kept_at < (rest < LONGEST_REST_MS ? rest : LONGEST_REST_MS))
        return;
    journal->kept_at = supervisor->now;
    journal->keeper = process_spawn(&(struct launch){.arguments = arguments, .end_signal = SIGKILL});
    if (journal->keeper < 0)
        log_error("%s", failure());
}

void journal_reaped(struct supervisor *supervisor, pid_t pid, int status)
{
    struct journal *journal = &supervisor->journal;

    if (pid != journal->keeper)
        return;
    journal->keeper = 0;
    journal->failed = status != 0;
    if (journal->failed)
        journal->look_at = supervisor->now + AFTER_FAILURE_MS;
}
