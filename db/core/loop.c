/* Dispatches epoll events and timers. */
#include "db/core/loop.h"

#include <bsd/sys/queue.h>
#include <errno.h>
#include <limits.h>
#include <malloc.h>
#include <string.h>
#include <sys/resource.h>
#include <sys/signalfd.h>
#include <unistd.h>

#include "db/core/clock.h"
#include "db/core/log.h"

enum {
    IDLE_MS = 1000,
    EVENT_BATCH = 128
};

#define STOPPED INT64_MAX

struct loop {
    struct timer *idle; /* fires once no descriptor has had an event for IDLE_MS */
    int epoll;
    struct epoll_event events[EVENT_BATCH];
    int event_count;
    uint64_t turn;
    LIST_HEAD(, timer) timers;
};

struct watch {
    struct loop *loop;
    int fd;
    uint32_t events;
    watch_callback *callback;
    void *data;
};

struct timer {
    LIST_ENTRY(timer) link;
    int64_t due;
    uint64_t fired_in_turn;
    timer_callback *callback;
    void *data;
};

struct signal_source {
    int fd;
    struct watch *watch;
    signal_callback *callback;
    void *data;
};

static int close_loop(struct loop *loop)
{
    close(loop->epoll);
    return 0;
}

/* malloc keeps whatever was freed below a block in use, so a burst of work would leave the process large. */
static void give_memory_back(void *data)
{
    (void)data;
    malloc_trim(0);
}

struct loop *loop_new(TALLOC_CTX *owner)
{
    struct loop *loop = must(talloc_zero(owner, struct loop));

    loop->epoll = epoll_create1(EPOLL_CLOEXEC);
    if (loop->epoll < 0)
        log_fatal("epoll_create1: %s", strerror(errno));
    talloc_set_destructor(loop, close_loop);
    loop->idle = loop_timer(loop, loop, give_memory_back, NULL);
    return loop;
}

static struct timer *earliest_timer(const struct loop *loop)
{
    struct timer *earliest = NULL;
    struct timer *timer;

    LIST_FOREACH (timer, &loop->timers, link) {
        if (timer->due != STOPPED && timer->fired_in_turn != loop->turn &&
            (earliest == NULL || timer->due < earliest->due))
            earliest = timer;
    }
    return earliest;
}

void loop_once(struct loop *loop, int wait_ms)
{
    loop->turn++;

    struct timer *timer = earliest_timer(loop);
    if (timer != NULL) {
        int64_t left = timer->due - clock_ms();
        if (left < (wait_ms < 0 ? INT_MAX : wait_ms))
            wait_ms = left < 0 ? 0 : (int)left;
    }

    loop->event_count = epoll_wait(loop->epoll, loop->events, EVENT_BATCH, wait_ms);
    if (loop->event_count < 0 && errno != EINTR)
        log_fatal("epoll_wait: %s", strerror(errno));
    for (int i = 0; i < loop->event_count; i++) {
        struct watch *watch = loop->events[i].data.ptr;
        if (watch != NULL)
            watch->callback(watch->data, loop->events[i].events);
    }

    int64_t now = clock_ms();
    if (loop->event_count > 0)
        loop->idle->due = now + IDLE_MS;
    loop->event_count = 0;

    /* A callback may free any timer, so the search starts afresh each time. */
    while ((timer = earliest_timer(loop)) != NULL && timer->due <= now) {
        timer->due = STOPPED;
        timer->fired_in_turn = loop->turn;
        timer->callback(timer->data);
    }
}

static void control(struct watch *watch, int operation)
{
    struct epoll_event event = {.events = watch->events, .data.ptr = watch};

    if (epoll_ctl(watch->loop->epoll, operation, watch->fd, &event) != 0)
        log_fatal("epoll_ctl: %s", strerror(errno));
}

static int end_watch(struct watch *watch)
{
    struct loop *loop = watch->loop;

    epoll_ctl(loop->epoll, EPOLL_CTL_DEL, watch->fd, NULL);
    for (int i = 0; i < loop->event_count; i++) {
        if (loop->events[i].data.ptr == watch)
            loop->events[i].data.ptr = NULL;
    }
    return 0;
}

struct watch *loop_watch(TALLOC_CTX *owner, struct loop *loop, int fd, uint32_t events,
                         watch_callback *callback, void *data)
{
    struct watch *watch = must(talloc(owner, struct watch));

    *watch = (struct watch){loop, fd, events, callback, data};
    control(watch, EPOLL_CTL_ADD);
    talloc_set_destructor(watch, end_watch);
    return watch;
}

void watch_set(struct watch *watch, uint32_t events)
{
    if (watch->events != events) {
        watch->events = events;
        control(watch, EPOLL_CTL_MOD);
    }
}

static int end_timer(struct timer *timer)
{
    LIST_REMOVE(timer, link);
    return 0;
}

struct timer *loop_timer(TALLOC_CTX *owner, struct loop *loop, timer_callback *callback, void *data)
{
    struct timer *timer = must(talloc(owner, struct timer));

    *timer = (struct timer){.due = STOPPED, .callback = callback, .data = data};
    LIST_INSERT_HEAD(&loop->timers, timer, link);
    talloc_set_destructor(timer, end_timer);
    return timer;
}

void timer_start(struct timer *timer, int64_t delay_ms)
{
    timer->due = clock_ms() + delay_ms;
}

void timer_stop(struct timer *timer)
{
    timer->due = STOPPED;
}

bool timer_running(const struct timer *timer)
{
    return timer->due != STOPPED;
}

static void deliver_signal(void *data, uint32_t events)
{
    const struct signal_source *source = data;
    struct signalfd_siginfo info;

    (void)events;
    if (read(source->fd, &info, sizeof info) == sizeof info)
        source->callback(source->data, (int)info.ssi_signo);
}

static int close_signals(struct signal_source *source)
{
    talloc_free(source->watch);
    close(source->fd);
    return 0;
}

void loop_signals(TALLOC_CTX *owner, struct loop *loop, const sigset_t *signals, signal_callback *callback,
                  void *data)
{
    struct signal_source *source = must(talloc(owner, struct signal_source));

    pthread_sigmask(SIG_BLOCK, signals, NULL);
    *source = (struct signal_source){signalfd(-1, signals, SFD_CLOEXEC | SFD_NONBLOCK), NULL, callback, data};
    if (source->fd < 0)
        log_fatal("signalfd: %s", strerror(errno));
    source->watch = loop_watch(source, loop, source->fd, EPOLLIN, deliver_signal, source);
    talloc_set_destructor(source, close_signals);
}

void loop_allow_many_descriptors(void)
{
    struct rlimit files;

    if (getrlimit(RLIMIT_NOFILE, &files) == 0) {
        files.rlim_cur = files.rlim_max;
        setrlimit(RLIMIT_NOFILE, &files);
    }
}
