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
#include "db/session/session.h"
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

struct visitor {
    struct id standing; /* what an attempt starts from: the cookie's, or a committed attempt's */
    int64_t arrived;    /* time spent waiting for the lock does not expire the web session */
    bool was_live;      /* in an earlier attempt */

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

const char *visitor_cookie_name(const struct launch *launch)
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

const char *visitor_sent_id(const struct visit *visit)
{
    const char *id = request_cookie(visit->request, visitor_cookie_name(visit->app->launch));

    return id != NULL && strlen(id) == GEM_TOKEN_LENGTH ? id : "";
}

const char *visitor_final_id(const struct visit *visit)
{
    return visit->visitor != NULL ? visit->visitor->id.text : NULL;
}

void visitor_begin(struct visit *visit)
{
    struct visitor *visitor = visit->visitor;

    if (visitor == NULL)
        return;
    visitor->opened = visitor->lost = false;
    visitor->id = visitor->standing;
    visitor->ticket = NULL;
}

struct visitor *visitor_save(const struct visit *visit)
{
    return visit->visitor != NULL
               ? must(talloc_memdup(visit->request, visit->visitor, sizeof *visit->visitor))
               : NULL;
}

void visitor_restore(struct visit *visit, const struct visitor *saved)
{
    if (saved != NULL)
        *visit->visitor = *saved;
    else
        visitor_begin(visit);
}

static void set_cookie(const struct visit *visit, const struct id *id)
{
    const struct launch *launch = visit->app->launch;

    gem_reply_cookie(visit->request, visitor_cookie_name(launch), id->text[0] != '\0' ? id->text : NULL,
                     .seconds = (launch_number(launch, "web-session-lifetime") + 999) / 1000);
}

static bool owes_cookie(const struct visit *visit)
{
    return strcmp(visit->visitor->standing.text, visitor_sent_id(visit)) != 0;
}

/* The id that the client sent no longer works, so without this a sequel that refused would lock it out. */
void visitor_resume(struct visit *visit)
{
    struct response *response = &visit->request->response;

    if (visit->visitor == NULL || !owes_cookie(visit))
        return;
    set_cookie(visit, &visit->visitor->standing);
    buffer_add(&response->lasting, response->headers.data, response->headers.size);
    response_add_lasting(response, "Cache-Control", NOT_FOR_SHARED_CACHES);
}

void visitor_keep(struct visit *visit)
{
    if (visit->visitor == NULL)
        return;
    visit->visitor->standing = visit->visitor->id;
    visit->visitor->was_live = false;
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
 * Asking for a lock stops the gem for a round trip. One with commits in flight has other work, so it unwinds
 * the attempt as if it had been denied, and the requests of a whole turn ask together.
 */
static void lock(gem_object *object)
{
    gem_session *session = session_current();

    if (session->pin_floor != UNPINNED && gem_own_lock(object) != GEM_WRITE_LOCK) {
        session->wanted = (struct lock_wish){id_of(object), GEM_WRITE_LOCK, INT64_MAX};
        session_set_back(session, SETBACK_LOCKED);
    }
    gem_lock_wait(object, GEM_WRITE_LOCK, INT64_MAX);
}

static void look_up(const struct launch *launch, struct visitor *visitor)
{
    gem_object *ticket = visitor->id.text[0] != '\0' ? ticket_find(launch, visitor->id.text) : NULL;
    bool live = ticket != NULL && ticket_is_live(launch, ticket, visitor->arrived);

    visitor->was_live |= live;
    /* Even if it seems to have expired: a request that came in time may be about to extend it. */
    if (ticket != NULL)
        lock(ticket_object(ticket));
    visitor->ticket = live ? ticket : NULL;
    visitor->lost = visitor->was_live && !live;
}

static struct visitor *open_visitor(struct visit *visit, const char *function)
{
    if (visit->visitor == NULL) {
        visit->visitor = must(talloc(visit->request, struct visitor));
        *visit->visitor =
            (struct visitor){.standing = id_from(visitor_sent_id(visit)), .arrived = gem_now_ms()};
        visitor_begin(visit);
    }
    if (!visit->visitor->opened) {
        require_outermost(function);
        if (!visit->route->csrf_exempt)
            csrf_check(visit->request, visitor_sent_id(visit));
        look_up(visit->app->launch, visit->visitor);
        visit->visitor->opened = true;
        if (!owes_cookie(visit))
            response_add_lasting(&visit->request->response, "Cache-Control", NOT_FOR_SHARED_CACHES);
    }
    return visit->visitor;
}

/* An id is only ever made here, so one that a client made up is never adopted. */
static gem_object *issue(const struct visit *visit, gem_object *object, const char *user, int64_t started)
{
    struct id id = id_from(gem_random_token());

    if (object == NULL)
        object = gem_new_object("WebSession");
    visit->visitor->ticket = ticket_issue(visit->app->launch, id.text, object, user, started);
    visit->visitor->id = id;
    return object;
}

/* A new cookie would replace the one that a login has just set. */
static void refuse_if_lost(const struct visit *visit)
{
    if (visit->visitor->lost)
        gem_refuse(visit->request, 409,
                   "the web session was renewed or ended while the request waited: send it again");
}

gem_object *gem_web_session(gem_request *request)
{
    struct visit *visit = visit_of(request, "gem_web_session");
    const struct visitor *visitor = open_visitor(visit, "gem_web_session");

    if (visitor->ticket != NULL)
        return ticket_object(visitor->ticket);
    refuse_if_lost(visit);
    require_outermost("gem_web_session");
    return issue(visit, NULL, NULL, gem_now_ms());
}

gem_object *gem_find_web_session(gem_request *request)
{
    gem_object *ticket = open_visitor(visit_of(request, __func__), __func__)->ticket;

    return ticket != NULL ? ticket_object(ticket) : NULL;
}

const char *gem_web_session_user(gem_request *request)
{
    gem_object *ticket = open_visitor(visit_of(request, __func__), __func__)->ticket;

    return ticket != NULL ? ticket_user(ticket) : NULL;
}

gem_object *gem_renew_web_session(gem_request *request, const char *user)
{
    struct visit *visit = visit_of(request, __func__);
    gem_object *old = open_visitor(visit, __func__)->ticket;

    require_outermost(__func__);
    if (old == NULL && user == NULL)
        refuse_if_lost(visit);
    if (old == NULL)
        return issue(visit, NULL, user, gem_now_ms());

    const char *old_user = ticket_user(old);
    bool another = user != NULL && old_user != NULL && strcmp(user, old_user) != 0;
    gem_object *object = issue(visit, another ? NULL : ticket_object(old), user != NULL ? user : old_user,
                               user != NULL ? gem_now_ms() : ticket_started(old));
    ticket_revoke(visit->app->launch, old);
    return object;
}

static void let_go(struct visitor *visitor)
{
    visitor->ticket = NULL;
    visitor->id = id_from("");
}

void gem_end_web_session(gem_request *request)
{
    struct visit *visit = visit_of(request, __func__);
    struct visitor *visitor = open_visitor(visit, __func__);

    require_outermost(__func__);
    if (visitor->ticket != NULL)
        ticket_revoke(visit->app->launch, visitor->ticket);
    let_go(visitor);
}

int64_t gem_end_web_sessions_of(const char *user)
{
    const struct visit *visit = visit_current();
    struct visitor *visitor = visit != NULL ? visit->visitor : NULL;

    if (user == NULL || app_loaded() == NULL)
        gem_raise(GEM_USAGE_ERROR, "gem_end_web_sessions_of takes a user, and works only in an application");

    const char *own_user = visitor != NULL && visitor->ticket != NULL ? ticket_user(visitor->ticket) : NULL;
    bool own = own_user != NULL && strcmp(own_user, user) == 0;
    if (own)
        require_outermost(__func__);

    int64_t count = tickets_revoke_all(app_loaded()->launch, user);
    if (own)
        let_go(visitor);
    return count;
}

const char *gem_csrf_token(gem_request *request)
{
    gem_web_session(request);
    return csrf_token_for(visitor_final_id(visit_current()));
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

void visitor_declare(gem_app *app)
{
    int64_t idle_ms = launch_number(app->launch, "web-session-idle");

    gem_template_value(app, "csrf_token", token_for_page);
    duties_add_periodic(app, "gempool: expire web sessions",
                        idle_ms < EXPIRY_INTERVAL_MS ? idle_ms : EXPIRY_INTERVAL_MS, expire_some, app);
}

void visitor_settle(struct visit *visit, bool wrote)
{
    const struct launch *launch = visit->app->launch;
    const struct visitor *visitor = visit->visitor;

    if (visitor == NULL)
        return;
    if (visitor->ticket != NULL) {
        /* Whatever it wrote, the next holder of the lock must see. */
        if (wrote)
            gem_touch(ticket_object(visitor->ticket));
        ticket_use(launch, visitor->ticket);
    }

    bool sets_cookie = owes_cookie(visit) || strcmp(visitor->id.text, visitor->standing.text) != 0;
    if (sets_cookie)
        set_cookie(visit, &visitor->id);
    /* Whatever the handler allows, a cache that kept the cookie would give everyone this web session. */
    if (sets_cookie || response_header_line(&visit->request->response, "Cache-Control").size == 0)
        gem_reply_header(visit->request, "Cache-Control", NOT_FOR_SHARED_CACHES);
}
