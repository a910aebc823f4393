/* Starts programs with default signals and no stray descriptors, and reads /proc. */
#include "control/base/process.h"

#include <errno.h>
#include <fcntl.h>
#include <limits.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/prctl.h>
#include <sys/resource.h>
#include <sys/wait.h>
#include <unistd.h>

#include "control/base/failure.h"
#include "control/base/files.h"
#include "control/base/text.h"
#include "db/core/clock.h"
#include "db/core/log.h"

enum {
    SPARE_FD = FIRST_PASSED_FD + PASSED_FD_LIMIT,
    FILE_LIMIT = 1 << 17,
    /* Fields of /proc/PID/stat, counted from the state. */
    PARENT_FIELD = 1,
    THREADS_FIELD = 17,
    STARTED_FIELD = 19
};

const char *process_self(void)
{
    static char path[PATH_MAX];

    if (path[0] == '\0' && readlink("/proc/self/exe", path, sizeof path - 1) < 0)
        log_fatal("cannot read /proc/self/exe: %s", strerror(errno));
    return path;
}

char *process_find(TALLOC_CTX *owner, const char *program)
{
    const char *self = process_self();
    int size = (int)(path_base(self) - self);
    char *places[] = {text_format(owner, "%.*s%s", size, self, program),
                      text_format(owner, "%.*s../libexec/gempool/%s", size, self, program),
                      text_format(owner, "%s/%s", PKGLIBEXECDIR, program)};

    for (size_t i = 0; i < COUNT_OF(places); i++) {
        if (access(places[i], X_OK) == 0)
            return places[i];
    }
    failure_set("cannot find the program %s beside %s or in %s", program, self, PKGLIBEXECDIR);
    return NULL;
}

void process_become(const struct launch *launch)
{
    int spares[PASSED_FD_LIMIT] = {0};
    sigset_t none;

    /* Copy them all to high numbers first, since one may now have the number that another must get. */
    for (int i = 0; i < launch->fd_count; i++)
        spares[i] = fcntl(launch->fds[i], F_DUPFD, SPARE_FD);
    for (int i = 0; i < launch->fd_count; i++) {
        if (spares[i] < 0 || dup2(spares[i], FIRST_PASSED_FD + i) < 0) {
            failure_set("cannot pass a descriptor to %s: %s", launch->arguments[0], strerror(errno));
            return;
        }
    }
    closefrom(FIRST_PASSED_FD + launch->fd_count);
    for (int number = 1; number < NSIG; number++)
        signal(number, SIG_DFL);
    sigemptyset(&none);
    sigprocmask(SIG_SETMASK, &none, NULL);
    setenv("GEMPOOL_COMMAND", process_self(), 1);
    execv(launch->arguments[0], (char *const *)launch->arguments);
    failure_set("cannot run %s: %s", launch->arguments[0], strerror(errno));
}

static _Noreturn void be_child(const struct launch *launch, int output)
{
    if (launch->detached) {
        setsid();
        pid_t pid = fork();
        if (pid != 0)
            _exit(pid < 0 ? 1 : 0);
        if (chdir("/") != 0)
            _exit(1);
    } else {
        /* A terminal's Ctrl-C goes to the parent alone, which then stops things in order. */
        setpgid(0, 0);
        signal(SIGTTOU, SIG_IGN);
    }
    if (launch->end_signal != 0)
        prctl(PR_SET_PDEATHSIG, launch->end_signal);
    int input = open("/dev/null", O_RDONLY | O_CLOEXEC);
    if (input >= 0)
        dup2(input, STDIN_FILENO);
    if (output >= 0) {
        dup2(output, STDOUT_FILENO);
        dup2(output, STDERR_FILENO);
        setenv(LOG_PATH_VARIABLE, launch->log, 1);
    }
    process_become(launch);
    log_error("%s", failure());
    _exit(127);
}

pid_t process_spawn(const struct launch *launch)
{
    int output = -1;

    if (launch->log != NULL &&
        (output = open(launch->log, O_WRONLY | O_CREAT | O_APPEND | O_CLOEXEC, 0600)) < 0) {
        failure_set("cannot open %s: %s", launch->log, strerror(errno));
        return -1;
    }
    pid_t pid = fork();
    if (pid == 0)
        be_child(launch, output);
    if (pid < 0)
        failure_set("cannot start %s: %s", launch->arguments[0], strerror(errno));
    if (output >= 0)
        close(output);
    if (pid > 0 && launch->detached)
        waitpid(pid, NULL, 0);
    return pid;
}

bool process_look(pid_t pid, struct process_facts *facts)
{
    char *path = text_format(NULL, "/proc/%d/stat", (int)pid);
    size_t size;
    const char *text = file_read(path, path, 4096, &size);
    const char *field = text != NULL ? strrchr(text, ')') : NULL;
    int64_t numbers[STARTED_FIELD + 1] = {0};
    bool zombie = field == NULL || field[2] == 'Z' || field[2] == 'X';

    for (int i = 0; field != NULL && i <= STARTED_FIELD; i++) {
        field = strchr(field + 1, ' ');
        numbers[i] = field != NULL ? strtoll(field, NULL, 10) : 0;
    }
    talloc_free(path);
    *facts = (struct process_facts){(pid_t)numbers[PARENT_FIELD], numbers[STARTED_FIELD]};
    /* The first thread can be a zombie while the others still hold the process's ports and locks. */
    return !zombie || numbers[THREADS_FIELD] > 1;
}

bool process_await(pid_t pid, int64_t started, int64_t wait_ms)
{
    struct process_facts facts;

    for (int64_t deadline = clock_ms() + wait_ms; process_look(pid, &facts) && facts.started == started;) {
        if (clock_ms() >= deadline)
            return false;
        process_nap();
    }
    return true;
}

char *process_ending(TALLOC_CTX *owner, int status)
{
    if (WIFSIGNALED(status))
        return text_format(owner, "was killed by signal %d (%s)", WTERMSIG(status),
                           strsignal(WTERMSIG(status)));
    return text_format(owner, "exited with status %d", WEXITSTATUS(status));
}

void process_raise_file_limit(void)
{
    struct rlimit limit;

    if (getrlimit(RLIMIT_NOFILE, &limit) == 0 && limit.rlim_cur < FILE_LIMIT) {
        limit.rlim_cur = limit.rlim_max < FILE_LIMIT ? limit.rlim_max : FILE_LIMIT;
        setrlimit(RLIMIT_NOFILE, &limit);
    }
}

void process_nap(void)
{
    nanosleep(&(struct timespec){.tv_nsec = 5000000}, NULL);
}
