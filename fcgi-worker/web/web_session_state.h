/* A request's hold on its web session: the cookie, the lock, and what is owed at the end. */
#ifndef FCGI_WORKER_WEB_WEB_SESSION_STATE_H
#define FCGI_WORKER_WEB_WEB_SESSION_STATE_H

#include "fcgi-worker/web/request_context.h"

/* While the application loads: adds {{@csrf_token}}, and the job that removes expired web sessions. */
void visitor_declare(gem_app *app);

const char *visitor_cookie_name(const struct launch *launch);

/* The id in the request's cookie, known or not, or "". */
const char *visitor_sent_id(const struct visit *visit);

/* The id that the client will hold after this attempt, "" for none; NULL if no web session was asked for. */
const char *visitor_final_id(const struct visit *visit);

/* The rest do nothing for a request that has not asked for a web session. */

/* Before each attempt. */
void visitor_begin(struct visit *visit);

/* A copy for the caller to free, or NULL; and going back to it. Locks that were taken meanwhile stay. */
struct visitor *visitor_save(const struct visit *visit);
void visitor_restore(struct visit *visit, const struct visitor *saved);

/* Before each handler, while its reply is empty: sets any cookie that an earlier commit owes the client. */
void visitor_resume(struct visit *visit);

/* After a handler has returned, and while the reply can still change. */
void visitor_settle(struct visit *visit, bool wrote);

/* The last attempt has committed, and a sequel will follow. */
void visitor_keep(struct visit *visit);

#endif
