/*
 * Web sessions: a persistent object for each visitor, found by a cookie.
 *
 *     gem_object *session = gem_web_session(request);
 *     gem_set(session, "visits", gem_get_int_or(session, "visits", 0) + 1);
 *
 * The first of these calls in a request checks it for forgery, refusing with 403, and takes the web session's
 * write lock until the request ends. It may wait for the lock, and the handler may then be run again, so call
 * it early. In a nested transaction, only a web session that is already in use can be had, and it cannot be
 * renewed or ended: that raises UsageError.
 */
#ifndef GEMPOOL_WEB_SESSION_H
#define GEMPOOL_WEB_SESSION_H

#include <gempool/app.h>

/*
 * The visitor's object, whose slots are all yours. It is made if there is none. If the web session was ended
 * or renewed while this request waited for it, the request is refused with 409.
 */
gem_object *gem_web_session(gem_request *request);

/* The same object, or NULL: this never makes one. */
gem_object *gem_find_web_session(gem_request *request);

/*
 * Logs a user in. The web session gets a new id, the old one stops working, and web-session-lifetime starts
 * again. The object stays, unless it was another user's. With a NULL user, only the id changes, and it
 * refuses as gem_web_session does. Returns the object.
 */
gem_object *gem_renew_web_session(gem_request *request, const char *user);

/* The user who is logged in, or NULL. */
const char *gem_web_session_user(gem_request *request);

/* Logs out: ends the web session, if there is one, and removes its cookie. */
void gem_end_web_session(gem_request *request);

/*
 * Ends every web session of a user in this application, the current request's too, and returns how many there
 * were. It works in any transaction of the application, such as a task's.
 */
int64_t gem_end_web_sessions_of(const char *user);

/*
 * The web session's token against forgery, for the field `csrf_token` or the header X-CSRF-Token. It changes
 * when the id does. It is in temporary object space.
 */
const char *gem_csrf_token(gem_request *request);

/* Lets a route use a web session in requests that other sites send. */
void gem_route_csrf_exempt(gem_endpoint *route);

#endif
