/* The public functions on changes, signals and backlog warnings, and running their handlers. */
#include <errno.h>
#include <poll.h>

#include "db/core/clock.h"
#include "db/core/value.h"
#include "db/session/events.h"
#include "db/transaction/transaction.h"

#define BACKLOG_MESSAGE "this session's view is so old that it makes the stone keep a backlog"

void gem_unwatch(gem_object *object)
{
    events_watch(session_plain("gem_unwatch"), (uint64_t[]){id_of(object)}, 1, false);
}

void gem_unwatch_all(void)
{
    events_unwatch_all(session_plain("gem_unwatch_all"));
}

bool gem_is_watched(gem_object *object)
{
    return keymap_find(&events_of(session_current())->watched, key_of(id_of(object))) != NULL;
}

void gem_on_change(gem_change_handler *handler, void *data)
{
    struct events *events = events_of(session_plain("gem_on_change"));

    events->on_change = handler;
    events->change_data = data;
}

void gem_on_signal(gem_signal_handler *handler, void *data)
{
    struct events *events = events_of(session_plain("gem_on_signal"));

    events->on_signal = handler;
    events->signal_data = data;
}

void gem_on_backlog(gem_callback *handler, void *data)
{
    struct events *events = events_of(session_plain("gem_on_backlog"));

    events->on_backlog = handler;
    events->backlog_data = data;
}

void gem_on_event_error(gem_event_error_handler *handler, void *data)
{
    struct events *events = events_of(session_plain("gem_on_event_error"));

    events->on_error = handler;
    events->error_data = data;
}

/* Logs in to the next stone if this one has gone. A view that nothing rests on is simply replaced. */
static void stay_connected(gem_session *session)
{
    if (link_receive(session->link))
        return;

    struct transaction *own = transaction_of(session);
    bool unused = own->standing == STANDING_OPEN && !transaction_is_lost(own) && !own->has_read &&
                  own->writes->nested == 0 && TAILQ_EMPTY(&own->writes->outermost->writes);
    if (!session_login(session))
        gem_raise(GEM_REPOSITORY_ERROR, "cannot reach the stone: %s", link_failure(session->link));
    if ((unused || transaction_is_viewless(own)) && transaction_take_view(own) &&
        transaction_is_viewless(own))
        view_release(&own->view);
}

int64_t gem_session_number(void)
{
    gem_session *session = session_current();

    if (!session->link->pipelined)
        stay_connected(session);
    return session->link->session;
}

gem_delivery gem_send_signal(int64_t session, int64_t number, const char *text)
{
    gem_session *sender = session_current();
    struct link *link = sender->link;
    size_t size = text != NULL ? strlen(text) : 0;
    struct reader answer;

    if (link->pipelined && transaction_current()->standing != STANDING_NONE)
        gem_raise_hint(GEM_USAGE_ERROR, "send it from gem_after_commit",
                       "a handler may run again, so it cannot send a signal");
    if (size > GEM_SIGNAL_TEXT_LIMIT)
        gem_raise(GEM_LIMIT_ERROR, "a signal's text may have %d bytes, not %zu", GEM_SIGNAL_TEXT_LIMIT, size);
    if (!link->pipelined)
        stay_connected(sender);
    /* Every session ends with its stone. */
    if (!link_up(link))
        return GEM_NO_SUCH_SESSION;

    struct buffer *question = channel_begin(link->channel, MESSAGE_SEND_SIGNAL);
    write_varint(question, (uint64_t)session);
    write_signed(question, number);
    buffer_add(question, text, size);
    channel_end(link->channel);
    return link_ask(link, MESSAGE_SEND_SIGNAL, &answer) ? (gem_delivery)read_byte(&answer)
                                                        : GEM_NO_SUCH_SESSION;
}

/* A warning that is not enabled waits, for as long as the view lasts. */
static bool take_backlog(gem_session *session)
{
    struct link *link = session->link;
    const struct view *view = &transaction_of(session)->view;
    bool current = link->backlog == view->commit + 1 && !view_is_lost(view);

    if (current && !(view->outside ? session->backlog_outside : session->backlog_inside))
        return false;
    link->backlog = 0;
    return current;
}

void dispatch_attend(struct transaction *transaction)
{
    gem_session *session = transaction->session;

    if (link_take_attention(session->link) && !link_receive(session->link) &&
        !transaction_is_viewless(transaction))
        session->generation++;
    if (!transaction->root->in_hooks && take_backlog(session))
        space_interrupt(GEM_TRANSACTION_BACKLOG, BACKLOG_MESSAGE);
}

int gem_event_fd(void)
{
    int fd = link_descriptor(session_plain("gem_event_fd")->link);

    if (fd < 0)
        gem_raise(GEM_ERROR, "cannot make a descriptor for events: %s", strerror(errno));
    return fd;
}

static void tell_changes(void *data)
{
    const struct events *events = data;

    if (events->on_change != NULL)
        events->on_change((gem_object *const *)events->changed.data,
                          events->changed.size / sizeof(gem_object *), events->change_data);
}

static void tell_signal(void *data)
{
    const struct events *events = data;
    struct reader fields = reader_of(buffer_slice(&events->notice));
    uint64_t sender = read_varint(&fields);
    int64_t number = read_signed(&fields);

    if (events->on_signal != NULL)
        events->on_signal((int64_t)sender, number, (const char *)fields.at, events->signal_data);
}

static void tell_backlog(void *data)
{
    const struct events *events = data;

    if (events->on_backlog != NULL)
        events->on_backlog(events->backlog_data);
    else
        gem_signal(GEM_TRANSACTION_BACKLOG, BACKLOG_MESSAGE);
}

struct dispatch {
    gem_session *session;
    int64_t timeout_ms;
    int count;
};

static void run_handler(struct dispatch *dispatch, gem_callback *tell)
{
    struct events *events = dispatch->session->events;

    dispatch->count++;
    if (events->on_error == NULL) {
        tell(events);
    } else {
        const gem_exception *exception = gem_guard(tell, NULL, events);
        gem_use(dispatch->session);
        if (exception != NULL && events->on_error != NULL)
            events->on_error(exception, events->error_data);
    }
    gem_use(dispatch->session);
}

static void dispatch_arrivals(struct dispatch *dispatch)
{
    gem_session *session = dispatch->session;
    enum message_type type;

    stay_connected(session);
    link_hush(session->link);
    if (take_backlog(session))
        run_handler(dispatch, tell_backlog);
    /* Handlers take in more as they run, and a busy sender must not keep this call from returning. */
    for (int left = GEM_SIGNAL_QUEUE_LIMIT + 2; left > 0 && events_next_notice(session, &type); left--) {
        if (type == MESSAGE_SIGNAL)
            run_handler(dispatch, tell_signal);
        else if (session->events->changed.size > 0)
            run_handler(dispatch, tell_changes);
    }
}

static void dispatch_until_due(void *data)
{
    struct dispatch *dispatch = data;
    struct pollfd ready = {gem_event_fd(), POLLIN, 0};
    int64_t deadline = clock_ms() + dispatch->timeout_ms;

    for (;;) {
        dispatch_arrivals(dispatch);

        int64_t left = dispatch->timeout_ms < 0 ? -1 : deadline - clock_ms();
        if (dispatch->count > 0 || (dispatch->timeout_ms >= 0 && left <= 0) || poll(&ready, 1, (int)left) < 0)
            return;
    }
}

static void end_dispatch(void *data)
{
    const gem_session *session = ((const struct dispatch *)data)->session;

    session->events->dispatching = false;
    if (events_have_changes(session))
        link_ring(session->link);
}

int gem_dispatch_events(int64_t timeout_ms)
{
    /* poll can wait for 24 days, which is for ever enough. */
    struct dispatch dispatch = {session_plain("gem_dispatch_events"),
                                timeout_ms <= INT32_MAX ? timeout_ms : -1, 0};
    struct events *events = events_of(dispatch.session);

    if (events->dispatching || transaction_of(dispatch.session)->in_hooks)
        gem_raise(GEM_USAGE_ERROR, "gem_dispatch_events cannot be called from a handler or a hook");
    events->dispatching = true;
    gem_ensure(dispatch_until_due, end_dispatch, &dispatch);
    return dispatch.count;
}
