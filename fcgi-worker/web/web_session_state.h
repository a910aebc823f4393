/* A request's hold on its web session: the cookie, the lock, and what is owed at the end. */
#ifndef FCGI_WORKER_WEB_WEB_SESSION_STATE_H
#define FCGI_WORKER_WEB_WEB_SESSION_STATE_H

#include "fcgi-worker/web/request_context.h"

/* While the application loads: adds {{@csrf_token}}, and the job that removes expired web sessions. */
void web_session_declare(gem_app *app);

const char *web_session_cookie_name(const struct launch *launch);

/* The id in the request's cookie, known or not, or "". */
const char *web_session_sent_id(const struct request_context *context);

/* The id that the client will hold after this attempt, "" for none; NULL if no web session was asked for. */
const char *web_session_final_id(const struct request_context *context);

/* The rest do nothing for a request that has not asked for a web session. */

/* Before each attempt. */
void web_session_begin(struct request_context *context);

/* A copy for the caller to free, or NULL; and going back to it. Locks that were taken meanwhile stay. */
struct web_session_state *web_session_save(const struct request_context *context);
void web_session_restore(struct request_context *context, const struct web_session_state *saved);

/* Before each handler, while its reply is empty: sets any cookie that an earlier commit owes the client. */
void web_session_resume(struct request_context *context);

/* After a handler has returned, and while the reply can still change. */
void web_session_end_handler(struct request_context *context, bool wrote);

/* The last attempt has committed, and a sequel will follow. */
void web_session_keep(struct request_context *context);

#endif
