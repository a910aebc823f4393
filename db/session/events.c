/* Keeps the stone's copy of the notify set in step, and takes in its notices. */
#include "db/session/events.h"

#include "db/core/log.h"
#include "db/core/value.h"

static int free_events(struct events *events)
{
    keymap_clear(&events->watched, NULL);
    return 0;
}

struct events *events_of(gem_session *session)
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
    struct keymap *watched = &session->events->watched;
    uint64_t ids[1024];
    uint64_t next_id = 0;

    /* Other requests may change the set during a question, so it goes on from an id and not from a node. */
    for (struct keynode *node = keymap_first(watched); node != NULL;
         node = keymap_from(watched, key_of(next_id))) {
        size_t count = 0;
        for (; node != NULL && count < sizeof ids / sizeof ids[0]; node = keymap_next(node))
            ids[count++] = node->key.id;
        next_id = ids[count - 1] + 1;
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
    if (done < count)
        gem_raise(GEM_LIMIT_ERROR, "a notify set may hold %d objects", WATCH_LIMIT);
}

void events_unwatch_all(gem_session *session)
{
    struct events *events = events_of(session);

    tell_stone_all(session, false);
    keymap_clear(&events->watched, NULL);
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

bool events_next_notice(gem_session *session, enum message_type *type)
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

    while (events_have_changes(session) && events_next_notice(session, &type)) {
        const struct buffer *changed = &session->events->changed;
        for (size_t i = 0; i < changed->size / sizeof(gem_object *); i++)
            visit(data, id_of(((gem_object **)changed->data)[i]));
    }
}
