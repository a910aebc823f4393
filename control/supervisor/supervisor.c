/* The supervisor's loop: its lock, its signals, and when it exits. */
#include "control/supervisor/supervisor.h"

#include <errno.h>
#include <fcntl.h>
#include <limits.h>
#include <stdlib.h>
#include <string.h>
#include <sys/file.h>
#include <unistd.h>

#include "control/base/failure.h"
#include "control/base/files.h"
#include "control/base/text.h"
#include "control/supervisor/connection.h"
#include "control/supervisor/gem_slot.h"
#include "control/supervisor/job.h"
#include "control/supervisor/log_entries.h"
#include "control/supervisor/log_tail.h"
#include "control/supervisor/pidfile.h"
#include "control/supervisor/readiness.h"
#include "control/supervisor/stone.h"
#include "db/core/clock.h"
#include "db/core/home.h"
#include "db/core/log.h"

enum {
    ORPHAN_MS = 5000,
    LONGEST_WAIT_MS = 60000
};

enum claim supervisor_claim(const char *home, struct supervisor_lock *lock)
{
    char *path = text_format(NULL, "%s/run/supervisor.lock", home);
    enum claim claim = CLAIM_FAILED;

    lock->fd = open(path, O_RDWR | O_CREAT | O_CLOEXEC, 0600);
    if (lock->fd < 0 || flock(lock->fd, LOCK_EX | LOCK_NB) != 0) {
        claim = errno == EWOULDBLOCK ? CLAIM_TAKEN : CLAIM_FAILED;
        failure_set("cannot lock %s: %s", path, strerror(errno));
    } else if ((lock->listener = home_listen(home, HOME_SUPERVISOR_SOCKET)) < 0) {
        failure_set("cannot listen on %s/%s: %s", home, HOME_SUPERVISOR_SOCKET, strerror(errno));
    } else {
        claim = CLAIM_WON;
    }
    if (claim != CLAIM_WON && lock->fd >= 0)
        close(lock->fd);
    talloc_free(path);
    return claim;
}

static void take_signal(void *data, int number)
{
    struct supervisor *supervisor = data;

    if (number == SIGCHLD) {
        children_reap(supervisor);
    } else if (number == LOG_REOPEN_SIGNAL) {
        logs_reopen(supervisor);
    } else if (!supervisor->closing) {
        log_info("stopping everything, on signal %d (%s)", number, strsignal(number));
        jobs_close(supervisor);
    }
}

static void watch_signals(struct supervisor *supervisor, TALLOC_CTX *owner)
{
    static const int numbers[] = {SIGCHLD, SIGTERM, SIGINT, SIGHUP, SIGQUIT, LOG_REOPEN_SIGNAL};
    sigset_t signals;

    sigemptyset(&signals);
    for (size_t i = 0; i < COUNT_OF(numbers); i++) {
        struct sigaction before;
        /* SIGHUP stays ignored if the supervisor was started under nohup. */
        if (numbers[i] != SIGHUP || sigaction(SIGHUP, NULL, &before) != 0 || before.sa_handler != SIG_IGN)
            sigaddset(&signals, numbers[i]);
    }
    signal(SIGPIPE, SIG_IGN);
    loop_signals(owner, supervisor->loop, &signals, take_signal, supervisor);
}

static bool finished(const struct supervisor *supervisor)
{
    return TAILQ_EMPTY(&supervisor->slots) && stone_gone(supervisor->stone) && jobs_allow_exit(supervisor);
}

static void serve(struct supervisor *supervisor)
{
    const char *manager = readiness_socket(supervisor);

    for (;;) {
        supervisor->now = clock_ms();
        supervisor->wake = supervisor->now + LONGEST_WAIT_MS;
        connections_advance(supervisor);
        jobs_advance(supervisor);
        gem_slots_advance(supervisor);
        stone_advance(supervisor->stone, !TAILQ_EMPTY(&supervisor->slots) || jobs_need_stone(supervisor));
        log_loader_advance(supervisor);
        if (supervisor->log_tail != NULL)
            log_tail_advance(supervisor->log_tail);
        if (manager != NULL && supervisor->log_tail != NULL && TAILQ_EMPTY(&supervisor->jobs) &&
            !supervisor->closing) {
            readiness_announce(manager);
            manager = NULL;
        }
        if (finished(supervisor))
            return;
        loop_once(supervisor->loop, (int)(supervisor->wake - supervisor->now));
    }
}

int supervisor_run(const char *home, struct supervisor_lock lock, char *const *names, const char *port)
{
    TALLOC_CTX *process = must(talloc_named_const(NULL, 0, "process"));
    struct loop *loop = loop_new(process);
    struct supervisor *supervisor = must(talloc_zero(process, struct supervisor));
    const char *code = text_format(process, "%s/run/code", home);

    supervisor->home = home;
    supervisor->loop = loop;
    supervisor->now = clock_ms();
    TAILQ_INIT(&supervisor->slots);
    TAILQ_INIT(&supervisor->jobs);
    supervisor->stone = stone_new(supervisor);
    watch_signals(supervisor, supervisor);
    process_raise_file_limit();
    folder_remove(code);
    if (access(text_format(process, "%s/run/supervisor.id", home), F_OK) == 0)
        supervisor->orphans_until = supervisor->now + ORPHAN_MS;
    if (!pidfile_write(home, &(struct running){.label = "supervisor", .pid = getpid()}))
        log_error("%s", failure());
    log_info("supervising %s", home);

    if (names != NULL)
        supervisor->log_tail = log_tail_new(supervisor);
    if (names != NULL && *names == NULL)
        job_add(supervisor, JOB_STONE, NULL, NULL, NULL);
    for (; names != NULL && *names != NULL; names++)
        job_add(supervisor, JOB_START, *names, port, NULL);
    connections_listen(supervisor, lock.listener);
    serve(supervisor);

    log_info("nothing is left to supervise");
    unlink(text_format(process, "%s/%s", home, HOME_SUPERVISOR_SOCKET));
    folder_remove(code);
    pidfile_remove(home, "supervisor", getpid());
    jobs_answer_exit(supervisor);
    int status = supervisor->failed ? EXIT_FAILURE : EXIT_SUCCESS;
    talloc_free(supervisor);
    talloc_free(process);
    close(lock.listener);
    close(lock.fd);
    return status;
}
