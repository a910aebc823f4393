/*
 * Forks a snapshot, which runs `gempool add-variables` and waits to be read. That command's input is the
 * gem's pid, the snapshot's pid, the entry's time and serial, and whether the request carries a credential;
 * and then the size and bytes of each secret. Each number is an int64_t.
 */
#include "fcgi-worker/log/snapshot.h"

#include <fcntl.h>
#include <signal.h>
#include <stdatomic.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/file.h>
#include <sys/prctl.h>
#include <sys/resource.h>
#include <sys/stat.h>
#include <sys/wait.h>
#include <unistd.h>

#include "db/core/json_get.h"
#include "db/log/spool.h"

enum {
    /* gdb takes about a second of CPU. A home gets a few snapshots at once, and then one each interval. */
    BURST = 3,
    INTERVAL_S = 20,
    LIFETIME_S = 60,
    NICENESS = 10,
    CHILD_LIMIT = BURST + LIFETIME_S / INTERVAL_S + 1
};

static const char *home;
static const char *command; /* NULL while snapshots are off */
static _Atomic pid_t children[CHILD_LIMIT];

static bool has_gdb(void)
{
    char path[PATH_MAX];

    for (const char *at = getenv("PATH"); at != NULL && *at != '\0';) {
        int size = (int)strcspn(at, ":");
        snprintf(path, sizeof path, "%.*s/gdb", size, at);
        if (access(path, X_OK) == 0)
            return true;
        at += size + (at[size] == ':');
    }
    return false;
}

void snapshots_start(const struct launch *launch)
{
    home = launch->home;
    if (launch_switch(launch, "stack-variables") && !launch_switch(launch, "interactive") && has_gdb())
        command = json_text(launch->document, "command");
}

void snapshots_stop(void)
{
    command = NULL;
    for (size_t i = 0; i < CHILD_LIMIT; i++) {
        pid_t pid = atomic_exchange(&children[i], 0);
        if (pid > 0 && waitpid(pid, NULL, WNOHANG) == 0 && kill(pid, SIGKILL) == 0)
            waitpid(pid, NULL, 0);
    }
}

/* The allowance is the home's, or a gem that crashes over and over would bring a new one each time. */
static bool take_turn(int64_t now_s)
{
    int fd = spool_open(home, "snapshots", O_RDWR);
    int64_t used_until = 0;
    bool allowed =
        fd >= 0 && flock(fd, LOCK_EX | LOCK_NB) == 0 && read(fd, &used_until, sizeof used_until) >= 0;

    /* Further ahead than that, the clock has been set back. */
    if (used_until < now_s || used_until > now_s + (int64_t)(BURST + 1) * INTERVAL_S)
        used_until = now_s;
    used_until += INTERVAL_S;
    allowed = allowed && used_until <= now_s + (int64_t)BURST * INTERVAL_S &&
              pwrite(fd, &used_until, sizeof used_until, 0) == sizeof used_until;
    if (fd >= 0) {
        flock(fd, LOCK_UN);
        close(fd);
    }
    return allowed;
}

/* Reaps the snapshots that have ended, and reserves a place for another. */
static _Atomic pid_t *reserve_child(void)
{
    _Atomic pid_t *reserved = NULL;

    for (size_t i = 0; i < CHILD_LIMIT; i++) {
        pid_t pid = children[i];
        if (pid > 0 && waitpid(pid, NULL, WNOHANG) != 0)
            atomic_compare_exchange_strong(&children[i], &pid, 0);
        if (reserved == NULL && atomic_compare_exchange_strong(&children[i], &(pid_t){0}, -1))
            reserved = &children[i];
    }
    return reserved;
}

static void tell(int fd, const void *bytes, size_t size)
{
    if (write(fd, bytes, size) != (ssize_t)size)
        _exit(EXIT_FAILURE);
}

static _Noreturn void be_snapshot(const struct draft *draft, pid_t gem)
{
    const int64_t numbers[] = {gem, getpid(), draft->time, draft->serial,
                               draft->secrets.sensitivity != CARRIES_NO_CREDENTIAL};
    sigset_t signals;
    int ends[2];

    /* It must not keep the gem's port, connections or session open, nor run its signal handlers. */
    closefrom(STDERR_FILENO + 1);
    for (int number = 1; number < NSIG; number++)
        signal(number, SIG_DFL);
    sigemptyset(&signals);
    sigprocmask(SIG_SETMASK, &signals, NULL);
    prctl(PR_SET_NAME, "gempool-stack");
    setpriority(PRIO_PROCESS, 0, NICENESS);
    alarm(LIFETIME_S);

    pid_t reader = pipe2(ends, O_CLOEXEC) == 0 ? _Fork() : -1;
    if (reader == 0) {
        prctl(PR_SET_PDEATHSIG, SIGKILL);
        dup2(ends[0], STDIN_FILENO);
        execl(command, command, "--home", home, "add-variables", NULL);
    }
    if (reader <= 0)
        _exit(EXIT_FAILURE);

    /* Under Yama, only an ancestor could attach without this. */
    prctl(PR_SET_PTRACER, reader);
    close(ends[0]);
    tell(ends[1], numbers, sizeof numbers);
    for (size_t i = 0; i < draft->secrets.count; i++) {
        int64_t size = (int64_t)draft->secrets.items[i].size;
        tell(ends[1], &size, sizeof size);
        tell(ends[1], draft->secrets.items[i].data, draft->secrets.items[i].size);
    }
    close(ends[1]);
    waitpid(reader, NULL, 0);
    _exit(EXIT_SUCCESS);
}

void snapshot_for(const struct draft *draft)
{
    _Atomic pid_t *child = command != NULL ? reserve_child() : NULL;

    if (child == NULL)
        return;

    pid_t gem = getpid();
    /* With more secrets than it can list, it could not mask them all. */
    pid_t pid = draft->secrets.count < SECRET_COUNT_LIMIT && take_turn(draft->time / 1000) ? _Fork() : -1;
    if (pid == 0)
        be_snapshot(draft, gem);
    *child = pid > 0 ? pid : 0;
}
