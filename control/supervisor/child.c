/* Starts the supervisor's children, reads the lines that they send, and reaps them. */
#include "control/supervisor/child.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>
#include <sys/socket.h>
#include <sys/wait.h>
#include <unistd.h>

#include "control/base/failure.h"
#include "control/base/text.h"
#include "control/supervisor/log_entries.h"
#include "control/supervisor/log_tail.h"
#include "db/core/log.h"
#include "db/core/value.h"

enum {
    FIRST_PAUSE_MS = 50,
    /* Short, so that a request that keeps crashing a healthy gem does not cause a long outage. */
    LONGEST_PAUSE_AFTER_READY_MS = 400,
    LONGEST_PAUSE_MS = 5000,
    HEALTHY_MS = 2000
};

static int end_child(struct child *child)
{
    LIST_REMOVE(child, link);
    talloc_free(child->watch);
    close(child->control);
    if (child->process_end >= 0)
        close(child->process_end);
    return 0;
}

struct child *child_new(TALLOC_CTX *owner, struct supervisor *supervisor, const char *label)
{
    int ends[2];

    if (socketpair(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0, ends) != 0) {
        failure_set("cannot make a socket pair: %s", strerror(errno));
        return NULL;
    }
    struct child *child = must(talloc_zero(owner, struct child));
    child->supervisor = supervisor;
    child->log = text_format(child, "%s/log/%s.log", supervisor->home, label);
    child->control = ends[0];
    child->process_end = ends[1];
    child->started_at = supervisor->now;
    LIST_INSERT_HEAD(&supervisor->children, child, link);
    talloc_set_destructor(child, end_child);
    return child;
}

/* A process that is not ready may have no handler for the signal yet, and would be killed by it. */
static void pass_on_reopen(struct child *child)
{
    if (child->owes_reopen && child->ready) {
        child->owes_reopen = false;
        child_signal(child, LOG_REOPEN_SIGNAL);
    }
}

void logs_reopen(struct supervisor *supervisor)
{
    struct child *child;

    log_reopen();
    LIST_FOREACH (child, &supervisor->children, link) {
        child->owes_reopen = true;
        pass_on_reopen(child);
    }
}

static void take_line(struct child *child)
{
    child->line[child->line_size] = '\0';
    child->line_size = 0;
    utf8_repair(child->line);
    if (text_equal(child->line, "ready"))
        child->ready = true;
    else if (text_equal(child->line, "retire"))
        child->retiring = true;
    else if (text_equal(child->line, "outdated"))
        child->outdated = true;
    else if (text_starts(child->line, "migrated "))
        child->migrated_at = strtoll(child->line + strlen("migrated "), NULL, 10);
    else if (text_equal(child->line, "busy"))
        child->busy_count++;
    else if (text_starts(child->line, "error ") && child->error == NULL)
        child->error = text_copy(child, child->line + strlen("error "));
    pass_on_reopen(child);
}

static void read_control(void *data, uint32_t events)
{
    struct child *child = data;
    char bytes[2 * CHILD_LINE_LIMIT];
    ssize_t size = recv(child->control, bytes, sizeof bytes, MSG_DONTWAIT);

    (void)events;
    if (size == 0 || (size < 0 && errno != EAGAIN))
        TALLOC_FREE(child->watch);
    for (ssize_t i = 0; i < size; i++) {
        if (bytes[i] == '\n')
            take_line(child);
        else if (child->line_size < sizeof child->line - 1)
            child->line[child->line_size++] = bytes[i];
    }
}

bool child_start(struct child *child, struct launch *launch)
{
    if (child->supervisor->log_tail != NULL)
        log_tail_follow(child->supervisor->log_tail, child->log);
    launch->log = child->log;
    child->pid = process_spawn(launch);
    close(child->process_end);
    child->process_end = -1;
    if (child->pid > 0)
        child->watch =
            loop_watch(child, child->supervisor->loop, child->control, EPOLLIN, read_control, child);
    return child->pid > 0;
}

void child_tell(struct child *child, const char *line)
{
    send(child->control, line, strlen(line), MSG_DONTWAIT | MSG_NOSIGNAL);
}

void child_signal(const struct child *child, int number)
{
    /* Until it has been reaped, its pid cannot be another's. */
    if (!child->ended)
        kill(child->pid, number);
}

void child_enforce(struct child *child, int64_t start_timeout)
{
    if (child->ended)
        return;
    if (child->kill_at != 0 && supervisor_due(child->supervisor, child->kill_at)) {
        log_warning("killing process %d, which did not stop in time", (int)child->pid);
        child->kill_at = INT64_MAX;
        child_signal(child, SIGKILL);
    } else if (!child->ready && supervisor_due(child->supervisor, child->started_at + start_timeout)) {
        if (child->error == NULL)
            child->error = text_format(child, "it was not ready after %g s (start-timeout); see %s",
                                       (double)start_timeout / 1000, child->log);
        child_signal(child, SIGKILL);
    }
}

char *child_cause(TALLOC_CTX *owner, const struct child *child)
{
    if (child->error != NULL)
        return text_copy(owner, child->error);
    char *ending = process_ending(NULL, child->status);
    char *cause = text_format(owner, "it %s; see %s", ending, child->log);
    talloc_free(ending);
    return cause;
}

void children_reap(struct supervisor *supervisor)
{
    struct child *child;
    int status;

    /* As a container's first process, the supervisor also inherits orphans, which match no child. */
    for (pid_t pid; (pid = waitpid(-1, &status, WNOHANG)) > 0;) {
        log_loader_reaped(supervisor, pid, status);
        LIST_FOREACH (child, &supervisor->children, link) {
            if (child->pid == pid && !child->ended) {
                child->ended = true;
                read_control(child, 0);
                child->status = status;
            }
        }
    }
}

void backoff_count(struct backoff *backoff, const struct child *child, int64_t now)
{
    bool was_ready = child != NULL && child->ready;
    int64_t longest = was_ready ? LONGEST_PAUSE_AFTER_READY_MS : LONGEST_PAUSE_MS;

    if (was_ready && now - child->started_at >= HEALTHY_MS)
        backoff->pause = 0;
    if (backoff->pause > longest)
        backoff->pause = longest;
    backoff->until = now + backoff->pause;
    backoff->pause = backoff->pause == 0 ? FIRST_PAUSE_MS : backoff->pause * 2;
}
