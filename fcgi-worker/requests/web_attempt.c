/* Runs a request's handler or sequel, unless it has been done before, and stores its reply for repeats. */
#include "fcgi-worker/requests/web_attempt.h"

#include <stdio.h>

#include "db/core/exception.h"
#include "db/core/log.h"
#include "db/core/value.h"
#include "fcgi-worker/faults/handlers.h"
#include "fcgi-worker/http/forms.h"
#include "fcgi-worker/http/request.h"
#include "fcgi-worker/log/request.h"
#include "fcgi-worker/passwords/passwords.h"
#include "fcgi-worker/web/web_session_state.h"

void web_describe(const struct job *job, char *text, size_t size)
{
    gem_request *request = ((const struct web_job *)job)->request;

    /* This is logged where the request's secrets are not known, too. */
    if (request_has_secret_path(request))
        snprintf(text, size, "%s", job->route);
    else
        snprintf(text, size, "%s %s", gem_request_method(request), gem_request_path(request));
}

void web_give_up(struct web_job *web, int status, const char *message)
{
    char where[WHERE_SIZE];

    web_describe(&web->job, where, sizeof where);
    log_warning("%s: %s", where, message);
    web->stored = (struct slice){0};
    request_fail(web->request, status, message);
}

static void run_sequel(gem_request *request)
{
    const struct web_job *web = request->job;

    web->sequel.then(request, web->sequel.object);
}

/*
 * Answers a repeated Idempotency-Key. It runs in place of the handler, so the repeat has to pass the
 * middleware first. Whatever the middleware wrote is discarded.
 */
static void answer_repeat(gem_request *request)
{
    struct web_job *web = request->job;

    if (web->first_use.response.data == NULL)
        gem_refuse(request, 422,
                   "this Idempotency-Key has been used for another request, or with other credentials");
    web->stored = web->first_use.response;
    escape(&web->context);
}

static void run_route(gem_request *request)
{
    struct web_job *web = request->job;

    web_session_resume(&web->context);
    request_context_run(&web->context, web->first_use.exists        ? answer_repeat
                                       : web->sequel.object != NULL ? run_sequel
                                                                    : web->context.route->handler);
    /*
     * If middleware answered the first request itself, its work must not commit twice. It may still refuse
     * the repeat with an error status.
     */
    if (web->first_use.answered_by_middleware && request->response.status < 400)
        answer_repeat(request);
    web->context.wrote =
        (web->replay_key != NULL || web->idempotency != NULL || web->context.web_session != NULL) &&
        commit_has_writes(transaction_current());
    web_session_end_handler(&web->context, web->context.wrote);
    passwords_end_handler(&web->context);
}

static void refuse_password(struct web_job *web, const struct password_refusal *refusal)
{
    char digits[NUMBER_TEXT_SIZE];

    if (refusal->retry_ms == 0) {
        web_give_up(web, refusal->status, refusal->message);
    } else {
        request_fail(web->request, refusal->status, refusal->message);
        response_add_header(&web->request->response, "Retry-After",
                            integer_text((refusal->retry_ms + 999) / 1000, digits));
    }
    web->stored = web->interim;
}

struct handler_run {
    struct web_job *web;
    bool returned;
};

static void run_request(void *data)
{
    struct handler_run *run = data;

    run->returned = request_run(run->web->request, run_route);
}

static void run_escapably(void *data)
{
    escapable(&((struct handler_run *)data)->web->context, run_request, data);
}

static gem_handling take_refusal(const gem_exception *exception, void *data)
{
    (void)data;
    return status_of_refusal(exception) != 0 ? GEM_UNWIND : GEM_PASS;
}

/* A record that the client got wrong is refused like a parameter, with no entry in the log. */
static void run_refusably(void *data)
{
    const gem_exception *refusal = gem_guard(run_escapably, take_refusal, data);

    if (refusal != NULL)
        request_fail_for(((struct handler_run *)data)->web->request, refusal);
}

static void note_survival(void *data)
{
    (void)data;
    casualties_leave();
}

static enum finding look_for_earlier_run(struct web_job *web)
{
    bool is_sequel = web->sequel.object != NULL;

    web->first_use = (struct first_use){0};
    web->stored = web->replay_key != NULL ? stored_reply_find(web->replay_key) : (struct slice){0};
    if (web->stored.data != NULL)
        return FOUND_REPEAT;
    if (is_sequel)
        return web->sequel.is_ready(web->sequel.object) ? FOUND_NEW : FOUND_TOO_EARLY;
    if (web->idempotency != NULL)
        web->first_use = idempotency_find(web->idempotency, &web->context);
    return web->first_use.exists ? FOUND_REPEAT : FOUND_NEW;
}

/* Whether the handler ran, and returned. */
static bool run_handler(struct web_job *web)
{
    struct handler_run run = {web, false};

    web->finding = look_for_earlier_run(web);
    if (web->stored.data != NULL || web->finding == FOUND_TOO_EARLY)
        return false;
    if (casualties_count(&web->casualties) >= CASUALTY_LIMIT) {
        web_give_up(web, 500, "two gems died or hung while they ran this request, so it is not run again");
        return false;
    }
    web_session_begin(&web->context);
    passwords_begin_handler(&web->context);
    if (web->replay_key != NULL) {
        casualties_enter(&web->casualties);
        gem_ensure(run_refusably, note_survival, &run);
    } else {
        run_refusably(&run);
    }

    const struct password_refusal *refusal = passwords_refusal(&web->context);
    if (refusal != NULL)
        refuse_password(web, refusal);
    return run.returned;
}

/* False if it is too late to be sure that no other gem has committed the request. */
static bool store_for_nginx(struct web_job *web)
{
    int64_t lifetime =
        stored_reply_lifetime(web->request, web->context.app->launch, web->context.route->timeout_ms);

    if (stored_reply_may_have_expired(web->request, lifetime)) {
        web_give_up(web, 502,
                    "the web server sent this request too long ago, or its clock is behind; it may have been "
                    "done before");
        return false;
    }
    stored_reply_put(web->replay_key, request_response(web->request), lifetime);
    return true;
}

/* A request that failed, or that middleware only turned away, may be sent again and then have its run. */
static bool uses_up_key(const struct web_job *web)
{
    return !web->first_use.exists && !web->context.caught_failure &&
           (web->context.reached_handler || web->context.wrote || web->sequel.object != NULL);
}

bool web_attempt(struct job *job)
{
    struct web_job *web = (struct web_job *)job;

    web->context.asked.object = NULL;
    web->context.wrote = false;
    if (!run_handler(web) || (web->replay_key != NULL && web->context.wrote && !store_for_nginx(web))) {
        web->context.asked.object = NULL;
        return false;
    }
    if (web->idempotency != NULL && uses_up_key(web))
        idempotency_store(web->idempotency, &web->context,
                          !web->context.reached_handler && web->sequel.object == NULL);
    return true;
}

void web_fail(struct job *job, const gem_exception *exception)
{
    struct web_job *web = (struct web_job *)job;

    /* The exception's message may hold anything, so it goes to the log alone. */
    (void)exception;
    web->context.asked.object = NULL;
    web->finding = FOUND_NEW;
    /* An error would tell the client that nothing was done, though the first handler has committed. */
    web->stored = web->interim;
    if (gem_timed_out())
        request_fail(web->request, 504, "the request ran past its timeout, and was not committed");
    else
        request_fail(web->request, 500,
                     "the request failed, and changed nothing: the cause is in the server's log");
}
