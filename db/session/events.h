/* A session's notify set, and the notices that the stone sends it. db/transaction/dispatch.c runs handlers.
 */
#ifndef DB_SESSION_EVENTS_H
#define DB_SESSION_EVENTS_H

#include <gempool/event.h>

#include "db/session/session.h"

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

/* The session's, which are made on first use. */
struct events *events_of(gem_session *session);

/* Gives a new stone the notify set. False if that stone is lost too. */
bool events_resume(gem_session *session);

bool events_dispatching(const gem_session *session);

/* Adds up to ID_LIST_LIMIT objects to the notify set, or removes them; and removes all. */
void events_watch(gem_session *session, const uint64_t *ids, size_t count, bool adding);
void events_unwatch_all(gem_session *session);

/* Takes in the next notice, to changed or notice, and gives its type. False if there is none. */
bool events_next_notice(gem_session *session, enum message_type *type);

/* For a gem, which has no handlers: whether any changes have been told, and passing on their ids. */
bool events_have_changes(const gem_session *session);
void events_take_changes(gem_session *session, void (*visit)(void *data, uint64_t id), void *data);

#endif
