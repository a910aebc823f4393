/* The public functions on web sessions. */
#include "fcgi-worker/web/web_session_state.h"

#include <ctype.h>
#include <gempool/clock.h>
#include <gempool/cookie.h>
#include <gempool/crypto.h>
#include <gempool/lock.h>
#include <gempool/object.h>
#include <gempool/reply.h>
#include <gempool/template.h>
#include <gempool/web_session.h>
#include <stdio.h>

#include "db/core/log.h"
#include "db/core/value.h"
#include "db/objects/locks.h"
#include "db/transaction/transaction.h"
#include "fcgi-worker/http/request.h"
#include "fcgi-worker/tasks/task_registry.h"
#include "fcgi-worker/web/csrf.h"
#include "fcgi-worker/web/web_sessions.h"

enum {
    COOKIE_NAME_LIMIT = 256,
    EXPIRY_INTERVAL_MS = 60000
};

#define NOT_FOR_SHARED_CACHES "private, no-cache"

struct id {
    char text[GEM_TOKEN_LENGTH + 1];
};

struct web_session_state {
    struct id standing;   /* what an attempt starts from: the cookie's, or a committed attempt's */
    int64_t arrived;      /* time spent waiting for the lock does not expire the web session */
    gem_object *was_live; /* its object, if an earlier attempt found it live */
    const char *had_user; /* and its user then, or NULL */

    /* These belong to one attempt. */
    bool opened;
    bool lost; /* between that attempt and this */
    struct id id;
    gem_object *ticket;
};

/* Adds as much as fits before limit, and returns the new end. */
static char *add_escaped(char *end, const char *limit, const char *text)
{
    for (const char *at = text; *at != '\0' && end + sizeof "%00" < limit; at++) {
        unsigned char byte = (unsigned char)*at;
        bool plain = (byte < 0x80 && isalnum(byte)) || strchr("-._", byte) != NULL;
        end += snprintf(end, sizeof "%00", plain ? "%c" : "%%%02X", byte);
    }
    return end;
}

const char *web_session_cookie_name(const struct launch *launch)
{
    static char name[COOKIE_NAME_LIMIT];

    if (name[0] != '\0')
        return name;

    char *end = add_escaped(stpcpy(name, "gempool-"), name + sizeof name, launch->application);
    add_escaped(end, name + sizeof name, launch_text(launch, "cookie-suffix"));
    return name;
}

static struct id id_from(const char *text)
{
    struct id id;

    snprintf(id.text, sizeof id.text, "%s", text);
    return id;
}

const char *web_session_sent_id(const struct request_context *context)
{
    const char *id = request_cookie(context->request, web_session_cookie_name(context->app->launch));

    return id != NULL && strlen(id) == GEM_TOKEN_LENGTH ? id : "";
}

const char *web_session_final_id(const struct request_context *context)
{
    return context->web_session != NULL ? context->web_session->id.text : NULL;
}

void web_session_begin(struct request_context *context)
{
    struct web_session_state *web_session = context->web_session;

    if (web_session == NULL)
        return;
    web_session->opened = web_session->lost = false;
    web_session->id = web_session->standing;
    web_session->ticket = NULL;
}

struct web_session_state *web_session_save(const struct request_context *context)
{
    return context->web_session != NULL
               ? must(talloc_memdup(context->request, context->web_session, sizeof *context->web_session))
               : NULL;
}

void web_session_restore(struct request_context *context, const struct web_session_state *saved)
{
    if (saved != NULL)
        *context->web_session = *saved;
    else
        web_session_begin(context);
}

static void set_cookie(const struct request_context *context, const struct id *id)
{
    const struct launch *launch = context->app->launch;

    gem_reply_cookie(context->request, web_session_cookie_name(launch), id->text[0] != '\0' ? id->text : NULL,
                     .seconds = (launch_number(launch, "web-session-lifetime") + 999) / 1000);
}

static bool owes_cookie(const struct request_context *context)
{
    return strcmp(context->web_session->standing.text, web_session_sent_id(context)) != 0;
}

/*
 * The first handler's commit replaced the id that the client sent. The new cookie is set again here, or a
 * sequel that refused the request would leave the client with no valid id.
 */
void web_session_resume(struct request_context *context)
{
    struct response *response = &context->request->response;

    if (context->web_session == NULL || !owes_cookie(context))
        return;
    set_cookie(context, &context->web_session->standing);
    buffer_add(&response->lasting, response->headers.data, response->headers.size);
    response_add_lasting(response, "Cache-Control", NOT_FOR_SHARED_CACHES);
}

void web_session_keep(struct request_context *context)
{
    if (context->web_session == NULL)
        return;
    context->web_session->standing = context->web_session->id;
    context->web_session->was_live = NULL;
}

/* Aborting that level would undo the change to the repository, and not the one to the cookie. */
static void require_outermost(const char *function)
{
    if (gem_transaction_level() > 1)
        gem_raise_hint(GEM_USAGE_ERROR,
                       "take, renew or end the web session before the nested transaction begins",
                       "%s cannot do that in a nested transaction", function);
}

/*
 * Other handlers run while this one waits. Its author need not know that asking for a web session can wait,
 * so it starts again, and finds nothing of theirs in its static storage.
 *
 * Trying for the lock would keep them out for a round trip, unless the application is re-entrant. So a gem
 * that has commits in flight, and thus other work, waits at once, and the requests of a whole turn ask
 * together.
 */
static void lock(const gem_app *app, gem_object *ticket)
{
    bool tries =
        app->reentrant || session_current()->pin_floor == UNPINNED || gem_own_lock(ticket) == GEM_WRITE_LOCK;

    if (tries && gem_lock(ticket, GEM_WRITE_LOCK) == GEM_GRANTED)
        return;
    lock_wait_at_once(ticket);
    transaction_set_back(transaction_current(), SETBACK_RERUN);
}

static void look_up(const struct request_context *context)
{
    const struct launch *launch = context->app->launch;
    struct web_session_state *web_session = context->web_session;
    gem_object *ticket = web_session->id.text[0] != '\0' ? ticket_find(launch, web_session->id.text) : NULL;
    bool live = ticket != NULL && ticket_is_live(launch, ticket, web_session->arrived);

    if (live) {
        web_session->was_live = ticket_object(ticket);
        web_session->had_user = talloc_strdup(context->request, ticket_user(ticket));
    }
    /* Even if it seems to have expired: a request that came in time may be about to extend it. */
    if (ticket != NULL)
        lock(context->app, ticket_object(ticket));
    web_session->ticket = live ? ticket : NULL;
    web_session->lost = web_session->was_live != NULL && !live;
}

static struct web_session_state *open_state(struct request_context *context, const char *function)
{
    if (context->web_session == NULL) {
        context->web_session = must(talloc(context->request, struct web_session_state));
        *context->web_session = (struct web_session_state){.standing = id_from(web_session_sent_id(context)),
                                                           .arrived = gem_now_ms()};
        web_session_begin(context);
    }
    if (!context->web_session->opened) {
        require_outermost(function);
        if (!context->route->csrf_exempt)
            csrf_check(context->request, web_session_sent_id(context));
        look_up(context);
        context->web_session->opened = true;
        if (!owes_cookie(context))
            response_add_lasting(&context->request->response, "Cache-Control", NOT_FOR_SHARED_CACHES);
    }
    return context->web_session;
}

/* An id is only ever made here, so one that a client made up is never adopted. */
static gem_object *issue(const struct request_context *context, gem_object *object, const char *user,
                         int64_t started)
{
    struct id id = id_from(gem_random_token());

    if (object == NULL)
        object = gem_new_object("WebSession");
    context->web_session->ticket = ticket_issue(context->app->launch, id.text, object, user, started);
    context->web_session->id = id;
    return object;
}

/* A new cookie would replace the one that a login has just set. */
static void refuse_if_lost(const struct request_context *context)
{
    if (context->web_session->lost)
        gem_refuse(context->request, 409,
                   "the web session was renewed or ended while the request waited: send it again");
}

gem_object *gem_web_session(gem_request *request)
{
    struct request_context *context = request_context_of(request, "gem_web_session");
    const struct web_session_state *web_session = open_state(context, "gem_web_session");

    if (web_session->ticket != NULL)
        return ticket_object(web_session->ticket);
    refuse_if_lost(context);
    require_outermost("gem_web_session");
    return issue(context, NULL, NULL, gem_now_ms());
}

gem_object *gem_find_web_session(gem_request *request)
{
    gem_object *ticket = open_state(request_context_of(request, __func__), __func__)->ticket;

    return ticket != NULL ? ticket_object(ticket) : NULL;
}

const char *gem_web_session_user(gem_request *request)
{
    gem_object *ticket = open_state(request_context_of(request, __func__), __func__)->ticket;

    return ticket != NULL ? ticket_user(ticket) : NULL;
}

gem_object *gem_renew_web_session(gem_request *request, const char *user)
{
    struct request_context *context = request_context_of(request, __func__);
    gem_object *old = open_state(context, __func__)->ticket;

    require_outermost(__func__);
    if (old == NULL && user == NULL)
        refuse_if_lost(context);
    if (old == NULL)
        return issue(context, NULL, user, gem_now_ms());

    const char *old_user = ticket_user(old);
    bool another = user != NULL && old_user != NULL && strcmp(user, old_user) != 0;
    gem_object *object = issue(context, another ? NULL : ticket_object(old), user != NULL ? user : old_user,
                               user != NULL ? gem_now_ms() : ticket_started(old));
    ticket_revoke(context->app->launch, old);
    return object;
}

static void let_go(struct web_session_state *web_session)
{
    web_session->ticket = NULL;
    web_session->id = id_from("");
}

void gem_end_web_session(gem_request *request)
{
    struct request_context *context = request_context_of(request, __func__);
    struct web_session_state *web_session = open_state(context, __func__);

    require_outermost(__func__);
    if (web_session->ticket != NULL)
        ticket_revoke(context->app->launch, web_session->ticket);
    /* It was renewed while this request waited, and goes on under an id that the request has not seen. */
    else if (web_session->lost && web_session->had_user != NULL)
        tickets_revoke(context->app->launch, web_session->had_user, web_session->was_live);
    let_go(web_session);
}

int64_t gem_end_web_sessions_of(const char *user)
{
    const struct request_context *context = request_context_current();
    struct web_session_state *web_session = context != NULL ? context->web_session : NULL;

    if (user == NULL || app_loaded() == NULL)
        gem_raise(GEM_USAGE_ERROR, "gem_end_web_sessions_of takes a user, and works only in an application");

    const char *own_user =
        web_session != NULL && web_session->ticket != NULL ? ticket_user(web_session->ticket) : NULL;
    bool own = own_user != NULL && strcmp(own_user, user) == 0;
    if (own)
        require_outermost(__func__);

    int64_t count = tickets_revoke(app_loaded()->launch, user, NULL);
    if (own)
        let_go(web_session);
    return count;
}

const char *gem_csrf_token(gem_request *request)
{
    gem_web_session(request);
    return csrf_token_for(web_session_final_id(request_context_current()));
}

void gem_route_csrf_exempt(gem_endpoint *route)
{
    app_check_declaration(app_loaded(), "gem_route_csrf_exempt", route != NULL);
    route->csrf_exempt = true;
}

static gem_value token_for_page(gem_request *request, const char *name)
{
    (void)name;
    return gem_string(gem_csrf_token(request));
}

static bool expire_some(void *app)
{
    return !tickets_expire(((const gem_app *)app)->launch);
}

void web_session_declare(gem_app *app)
{
    int64_t idle_ms = launch_number(app->launch, "web-session-idle");

    gem_template_value(app, "csrf_token", token_for_page);
    task_registry_add_periodic(app, "gempool: expire web sessions",
                               idle_ms < EXPIRY_INTERVAL_MS ? idle_ms : EXPIRY_INTERVAL_MS, expire_some, app);
}

void web_session_end_handler(struct request_context *context, bool wrote)
{
    const struct launch *launch = context->app->launch;
    const struct web_session_state *web_session = context->web_session;

    if (web_session == NULL)
        return;
    if (web_session->ticket != NULL) {
        /*
         * Touching the web session makes the next holder of its lock see everything that this request wrote.
         */
        if (wrote)
            gem_touch(ticket_object(web_session->ticket));
        ticket_use(launch, web_session->ticket);
    }

    bool sets_cookie = owes_cookie(context) || strcmp(web_session->id.text, web_session->standing.text) != 0;
    if (sets_cookie)
        set_cookie(context, &web_session->id);
    /* Whatever the handler allows, a cache that kept the cookie would give everyone this web session. */
    if (sets_cookie || response_header_line(&context->request->response, "Cache-Control").size == 0)
        gem_reply_header(context->request, "Cache-Control", NOT_FOR_SHARED_CACHES);
}
