/*
 * Events for plain sessions: committed changes to chosen objects, signals from other sessions, and backlog
 * warnings. Handlers run only inside gem_dispatch_events, in the thread that calls it, and may do anything
 * but log out.
 */
#ifndef GEMPOOL_EVENT_H
#define GEMPOOL_EVENT_H

#include <gempool/exception.h>
#include <gempool/value.h>

/* A descriptor that polls readable when there may be events. It is the session's: do not close it. */
int gem_event_fd(void);

/*
 * Runs the handlers of the events that have arrived, first waiting up to timeout_ms for one (-1: for ever) or
 * for a Unix signal. Returns how many events there were. If the stone has gone, it logs in to the next; a
 * transaction under way is then lost.
 */
int gem_dispatch_events(int64_t timeout_ms);

/*
 * The notify set: the objects whose changes, by any session, this one is told of, once they are durable.
 * Changing an element of a collection is changing the collection. It outlives transactions, and holds up to a
 * million objects. Changes from before the call are not told: to miss none, watch, abort, and then read.
 */
void gem_watch(gem_object *object);
void gem_watch_elements(gem_object *collection);
void gem_unwatch(gem_object *object);
void gem_unwatch_all(void);
bool gem_is_watched(gem_object *object);

/*
 * Several changes to an object may be told as one, and after a new stone every watched object is told of. The
 * view is not moved: abort to see what changed. The list lasts until the handler returns.
 */
typedef void gem_change_handler(gem_object *const *changed, size_t count, void *data);
void gem_on_change(gem_change_handler *handler, void *data);

/* This session's number, which others signal it by. A new stone gives it a new one. */
int64_t gem_session_number(void);

#define GEM_SIGNAL_TEXT_LIMIT 4096  /* bytes */
#define GEM_SIGNAL_QUEUE_LIMIT 1000 /* signals that one session has yet to dispatch */

typedef enum gem_delivery {
    GEM_DELIVERED,
    GEM_NO_SUCH_SESSION, /* or it is a web gem, which takes no signals */
    GEM_SIGNAL_QUEUE_FULL
} gem_delivery;

/* Sends a signal at once, whatever becomes of the transaction. In a request, use an after-commit action. */
gem_delivery gem_send_signal(int64_t session, int64_t number, const char *text);

/* Signals from one sender arrive in order. The text lasts until the handler returns. */
typedef void gem_signal_handler(int64_t sender, int64_t number, const char *text, void *data);
void gem_on_signal(gem_signal_handler *handler, void *data);

/*
 * When enabled by gem_set_option, a backlog is signalled as TransactionBacklog by the session's next use of
 * an object. If gem_dispatch_events meets it first, this handler runs in its place. Either should abort,
 * commit or continue.
 */
void gem_on_backlog(gem_callback *handler, void *data);

/* Takes the errors that the other handlers raise, which otherwise come out of gem_dispatch_events. */
typedef void gem_event_error_handler(const gem_exception *exception, void *data);
void gem_on_event_error(gem_event_error_handler *handler, void *data);

#endif
