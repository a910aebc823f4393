/* Reads requests from run/control.sock, and turns them into jobs. */
#include "control/supervisor/connection.h"

#include <errno.h>
#include <string.h>
#include <sys/socket.h>
#include <unistd.h>

#include "control/base/text.h"
#include "control/supervisor/gem_slot.h"
#include "control/supervisor/job.h"
#include "db/core/buffer.h"
#include "db/core/clock.h"
#include "db/core/log.h"

enum {
    REQUEST_LIMIT = 1024,
    PATIENCE_MS = 10000,
    ACCEPT_PAUSE_MS = 100
};

enum caller_state {
    CALLER_ASKING,
    CALLER_WAITING,
    CALLER_ANSWERED
};

struct caller {
    LIST_ENTRY(caller) link;
    struct supervisor *supervisor;
    int fd;
    struct watch *watch; /* NULL once it has hung up */
    enum caller_state state;
    int64_t deadline; /* for its request, or for reading its answer */
    char request[REQUEST_LIMIT];
    size_t request_size;
    struct buffer output;
    const char *tied; /* the server to stop when it hangs up */
};

struct door {
    struct supervisor *supervisor;
    int listener;
    struct watch *watch;
    struct timer *pause;
};

static int end_caller(struct caller *caller)
{
    LIST_REMOVE(caller, link);
    talloc_free(caller->watch);
    close(caller->fd);
    return 0;
}

static void flush(struct caller *caller)
{
    if (caller->watch == NULL || caller->output.size == 0)
        return;
    ssize_t sent = send(caller->fd, caller->output.data, caller->output.size, MSG_NOSIGNAL);
    if (sent > 0)
        buffer_consume(&caller->output, (size_t)sent);
    watch_set(caller->watch, caller->output.size > 0 ? EPOLLIN | EPOLLOUT : EPOLLIN);
}

void caller_answer(struct caller *caller, json_t *answer)
{
    if (json_object_get(answer, "error") != NULL)
        caller->tied = NULL;
    buffer_add_text(&caller->output, json_line(caller, must(answer)));
    json_decref(answer);
    caller->state = CALLER_ANSWERED;
    caller->deadline = clock_ms() + PATIENCE_MS;
    flush(caller);
    supervisor_again(caller->supervisor);
}

static void take_request(struct caller *caller)
{
    static const char *const commands[] = {
        [JOB_START] = "start", [JOB_RESTART] = "restart", [JOB_STOP] = "stop", [JOB_STONE] = "start-stone"};
    const json_t *request = json_owned(caller, json_loadb(caller->request, caller->request_size, 0, NULL));
    const char *command = json_text(request, "command");
    const char *name = json_text(request, "name");

    caller->state = CALLER_WAITING;
    buffer_add_byte(&caller->output, '\n');
    flush(caller);
    if (text_equal(command, "status")) {
        caller_answer(caller,
                      json_pack("{si so}", "pid", (int)getpid(), "gems", posts_describe(caller->supervisor)));
        return;
    }
    if (text_equal(command, "reopen-logs")) {
        logs_reopen(caller->supervisor);
        caller_answer(caller, json_object());
        return;
    }
    for (size_t kind = 0; kind < COUNT_OF(commands); kind++) {
        if (text_equal(command, commands[kind]) && (name != NULL || kind == JOB_STOP || kind == JOB_STONE)) {
            caller->tied = json_flag(request, "tie") ? name : NULL;
            job_add(caller->supervisor, (enum job_kind)kind, name, json_text(request, "port"), caller);
            return;
        }
    }
    caller_answer(caller, json_pack("{ss}", "error",
                                    "the supervisor does not know this request: it may be an older version, "
                                    "which `gempool stop` ends"));
}

static void attend(void *data, uint32_t events)
{
    struct caller *caller = data;
    size_t room = sizeof caller->request - caller->request_size;

    if (events & EPOLLOUT)
        flush(caller);
    ssize_t size = recv(caller->fd, caller->request + caller->request_size, room, 0);
    if (size < 0 && errno == EAGAIN)
        return;
    if (size <= 0) {
        TALLOC_FREE(caller->watch);
        return;
    }
    caller->request_size += (size_t)size;
    if (caller->state == CALLER_ASKING && memchr(caller->request, '\n', caller->request_size) != NULL)
        take_request(caller);
}

static void admit(void *data, uint32_t events)
{
    struct door *door = data;
    struct supervisor *supervisor = door->supervisor;

    (void)events;
    for (int fd; (fd = accept4(door->listener, NULL, NULL, SOCK_CLOEXEC | SOCK_NONBLOCK)) >= 0;) {
        struct caller *caller = must(talloc_zero(supervisor, struct caller));
        caller->supervisor = supervisor;
        caller->fd = fd;
        caller->deadline = clock_ms() + PATIENCE_MS;
        caller->output.owner = caller;
        caller->watch = loop_watch(caller, supervisor->loop, fd, EPOLLIN, attend, caller);
        LIST_INSERT_HEAD(&supervisor->callers, caller, link);
        talloc_set_destructor(caller, end_caller);
    }
    /* Out of descriptors, the listener stays readable, and the loop would spin. */
    if (errno != EAGAIN) {
        watch_set(door->watch, 0);
        timer_start(door->pause, ACCEPT_PAUSE_MS);
    }
}

static void reopen(void *data)
{
    const struct door *door = data;

    watch_set(door->watch, EPOLLIN);
}

void callers_listen(struct supervisor *supervisor, int listener)
{
    struct door *door = must(talloc(supervisor, struct door));

    *door = (struct door){supervisor, listener,
                          loop_watch(door, supervisor->loop, listener, EPOLLIN, admit, door),
                          loop_timer(door, supervisor->loop, reopen, door)};
    /* The command that started this supervisor has connected already, and is its reason to stay. */
    admit(door, 0);
}

bool callers_pending(const struct supervisor *supervisor)
{
    const struct caller *caller;

    LIST_FOREACH (caller, &supervisor->callers, link) {
        if (caller->state == CALLER_ASKING)
            return true;
    }
    return false;
}

void callers_advance(struct supervisor *supervisor)
{
    struct caller *caller;
    struct caller *next;

    LIST_FOREACH_SAFE (caller, &supervisor->callers, link, next) {
        if (caller->watch == NULL && caller->tied != NULL) {
            job_add(supervisor, JOB_STOP, caller->tied, NULL, NULL);
            caller->tied = NULL;
        }
        /* A job goes on when its command is interrupted: half a restart would be worse than a whole one. */
        if (caller->state == CALLER_WAITING || caller->tied != NULL)
            continue;
        if (caller->watch == NULL || supervisor_due(supervisor, caller->deadline))
            talloc_free(caller);
    }
}
