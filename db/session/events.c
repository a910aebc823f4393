/* The notify set, signals and backlog warnings: asking the stone for them, and running their handlers. */
#include <errno.h>
#include <gempool/event.h>
#include <poll.h>

#include "db/core/clock.h"
#include "db/core/log.h"
#include "db/core/value.h"
#include "db/session/records.h"

#define BACKLOG_MESSAGE "this session's view is so old that it makes the stone keep a backlog"

struct events {
    struct keymap watched;

    bool all_changed; /* it has a new stone, and may have missed anything */
    bool dispatching;
    struct buffer notice; /* a copy of the one being handled */
    struct buffer changed;

    gem_change_handler *on_change;
    void *change_data;
    gem_signal_handler *on_signal;
    void *signal_data;
    gem_callback *on_backlog;
    void *backlog_data;
    gem_event_error_handler *on_error;
    void *error_data;
};

static int free_events(struct events *events)
{
    keymap_clear(&events->watched, NULL);
    return 0;
}

static struct events *events_of(gem_session *session)
{
    if (session->events == NULL) {
        session->events = must(talloc_zero(session, struct events));
        session->events->notice.owner = session->events->changed.owner = session->events;
        talloc_set_destructor(session->events, free_events);
    }
    return session->events;
}

bool events_dispatching(const gem_session *session)
{
    return session->events != NULL && session->events->dispatching;
}

static bool tell_stone(gem_session *session, const uint64_t *ids, size_t count, bool adding)
{
    struct reader answer;

    if (!link_up(session->link))
        return false;

    struct buffer *question = channel_begin(session->link->channel, MESSAGE_WATCH);
    buffer_add_byte(question, adding);
    for (size_t i = 0; i < count; i++)
        write_varint(question, ids[i]);
    channel_end(session->link->channel);
    return link_ask(session->link, MESSAGE_WATCH, &answer);
}

static bool tell_stone_all(gem_session *session, bool adding)
{
    uint64_t ids[1024];

    for (struct keynode *node = keymap_first(&session->events->watched); node != NULL;) {
        size_t count = 0;
        for (; node != NULL && count < sizeof ids / sizeof ids[0]; node = keymap_next(node))
            ids[count++] = node->key.id;
        if (!tell_stone(session, ids, count, adding))
            return false;
    }
    return true;
}

bool events_resume(gem_session *session)
{
    if (session->events == NULL)
        return true;
    session->events->all_changed = true;
    return tell_stone_all(session, true);
}

/* If the stone has gone, the next is given the whole set. */
void events_watch(gem_session *session, const uint64_t *ids, size_t count, bool adding)
{
    struct events *events = events_of(session);
    size_t done = 0;

    for (; done < count; done++) {
        struct keynode *node = keymap_find(&events->watched, key_of(ids[done]));
        if (node != NULL && !adding) {
            keymap_delete(&events->watched, node);
        } else if (node == NULL && adding) {
            if (events->watched.count == WATCH_LIMIT)
                break;
            keymap_add(&events->watched, key_of(ids[done]), sizeof *node);
        }
    }
    tell_stone(session, ids, done, adding);
    session->view_is_stale = true;
    if (done < count)
        gem_raise(GEM_LIMIT_ERROR, "a notify set may hold %d objects", WATCH_LIMIT);
}

void gem_unwatch(gem_object *object)
{
    events_watch(session_plain("gem_unwatch"), (uint64_t[]){id_of(object)}, 1, false);
}

void gem_unwatch_all(void)
{
    gem_session *session = session_plain("gem_unwatch_all");
    struct events *events = events_of(session);

    tell_stone_all(session, false);
    keymap_clear(&events->watched, NULL);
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

    bool unused = session->standing == STANDING_OPEN && !session->has_read && session->writes->nested == 0 &&
                  TAILQ_EMPTY(&session->writes->outermost->writes);
    session->standing = STANDING_LOST;
    if (!session_login(session))
        gem_raise(GEM_REPOSITORY_ERROR, "cannot reach the stone: %s", link_failure(session->link));
    if ((unused || session_is_viewless(session)) && transaction_take_view(session) &&
        session_is_viewless(session))
        view_release(session);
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

    if (link->pipelined && sender->standing != STANDING_NONE)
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
    bool current = link->backlog == session->view + 1 && session->standing != STANDING_LOST;

    if (current && !(session->outside ? session->backlog_outside : session->backlog_inside))
        return false;
    link->backlog = 0;
    return current;
}

void events_attend(gem_session *session)
{
    if (link_take_attention(session->link) && !link_receive(session->link) && !session_is_viewless(session))
        session->standing = STANDING_LOST;
    if (!session->in_hooks && take_backlog(session))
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

static void note_change(struct events *events, uint64_t id)
{
    gem_object *object = handle_of(id);

    if (keymap_find(&events->watched, key_of(id)) != NULL)
        buffer_add(&events->changed, &object, sizeof(gem_object *));
}

/* Copies a notice to events->changed or events->notice, and lets the stone send another. */
static void take_notice(gem_session *session, struct message *notice)
{
    struct events *events = session->events;
    struct link *link = session->link;

    buffer_clear(&events->changed);
    buffer_clear(&events->notice);
    while (notice->type == MESSAGE_CHANGED && notice->fields.left > 0)
        note_change(events, read_varint(&notice->fields));
    buffer_add(&events->notice, notice->fields.at, notice->fields.left);
    buffer_add_byte(&events->notice, 0);
    if (link_up(link)) {
        buffer_add_byte(channel_begin(link->channel, MESSAGE_TAKEN), (uint8_t)notice->type);
        channel_end(link->channel);
        link_send(link);
    }
}

/* Takes in the next notice, and gives its type. False if there is none. */
static bool next_notice(gem_session *session, enum message_type *type)
{
    struct events *events = session->events;
    struct message notice = {.type = MESSAGE_CHANGED};

    if (events->all_changed) {
        events->all_changed = false;
        buffer_clear(&events->changed);
        for (struct keynode *node = keymap_first(&events->watched); node != NULL; node = keymap_next(node))
            note_change(events, node->key.id);
    } else if (inbox_next(&session->link->notices, &notice)) {
        take_notice(session, &notice);
    } else {
        return false;
    }
    *type = notice.type;
    return true;
}

bool events_have_changes(const gem_session *session)
{
    const struct inbox *notices = &session->link->notices;

    return session->events != NULL &&
           (session->events->all_changed || notices->taken < notices->messages.size);
}

void events_take_changes(gem_session *session, void (*visit)(void *data, uint64_t id), void *data)
{
    enum message_type type;

    while (events_have_changes(session) && next_notice(session, &type)) {
        const struct buffer *changed = &session->events->changed;
        for (size_t i = 0; i < changed->size / sizeof(gem_object *); i++)
            visit(data, id_of(((gem_object **)changed->data)[i]));
    }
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
    for (int left = GEM_SIGNAL_QUEUE_LIMIT + 2; left > 0 && next_notice(session, &type); left--) {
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

    if (events->dispatching || dispatch.session->in_hooks)
        gem_raise(GEM_USAGE_ERROR, "gem_dispatch_events cannot be called from a handler or a hook");
    events->dispatching = true;
    gem_ensure(dispatch_until_due, end_dispatch, &dispatch);
    return dispatch.count;
}
