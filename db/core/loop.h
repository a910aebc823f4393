/*
 * The event loop of the stone, the gem and the supervisor: descriptors, timers and signals on epoll.
 * A watch or timer ends when it is freed with talloc_free, which any callback may do. Free a watch before
 * closing its descriptor, and all of them before their loop. A second after its last event, a loop gives the
 * process's free memory back to the kernel.
 */
#ifndef DB_CORE_LOOP_H
#define DB_CORE_LOOP_H

#include <signal.h>
#include <stdbool.h>
#include <stdint.h>
#include <sys/epoll.h>
#include <talloc.h>

struct loop;
struct watch;
struct timer;

typedef void watch_callback(void *data, uint32_t events);
typedef void timer_callback(void *data);
typedef void signal_callback(void *data, int number);

struct loop *loop_new(TALLOC_CTX *owner);

/* Waits up to wait_ms (-1: until something happens), then runs the callbacks that are due. */
void loop_once(struct loop *loop, int wait_ms);

/* Watches a descriptor for epoll events, level-triggered. */
struct watch *loop_watch(TALLOC_CTX *owner, struct loop *loop, int fd, uint32_t events,
                         watch_callback *callback, void *data);

/* Changes the events wanted. It costs nothing when they are the same. */
void watch_set(struct watch *watch, uint32_t events);

/* A stopped timer. Each turn of the loop looks at every timer, so keep them few. */
struct timer *loop_timer(TALLOC_CTX *owner, struct loop *loop, timer_callback *callback, void *data);

/* Makes the timer fire once, after delay_ms, in place of any earlier setting. */
void timer_start(struct timer *timer, int64_t delay_ms);
void timer_stop(struct timer *timer);
bool timer_running(const struct timer *timer);

/*
 * Blocks the signals and delivers them as events. Call it before starting threads. Children inherit the mask.
 */
void loop_signals(TALLOC_CTX *owner, struct loop *loop, const sigset_t *signals, signal_callback *callback,
                  void *data);

/* Raises the limit on open files as far as it goes, which epoll, unlike select, can bear. */
void loop_allow_many_descriptors(void);

#endif
