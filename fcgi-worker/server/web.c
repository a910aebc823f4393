/* Runs a request's handler for each attempt, and sends the reply of the one that stands. */
#include "fcgi-worker/server/web.h"

#include <stdio.h>

#include "db/core/clock.h"
#include "db/core/log.h"
#include "db/core/value.h"
#include "fcgi-worker/http/exchange.h"
#include "fcgi-worker/server/replay.h"

enum {
    REPLAY_MARGIN_MS = 60000
};

/* What the last attempt asked to wait for. */
struct wait {
    gem_object *object; /* NULL for nothing */
    int64_t timeout_ms;
    bool (*is_ready)(gem_object *object);
    gem_sequel *then;
};

struct web_job {
    struct job job;
    struct runner *runner;
    const struct launch *launch;
    struct fcgi_request *source;
    gem_request *request;
    const char *replay_id; /* NULL unless it can arrive twice */
    bool may_be_repeat;    /* no attempt has found that it is the first */
    struct slice stored;   /* the reply to its first arrival */
    bool stores;           /* the last attempt stored its reply */

    struct wait asked;
    struct wait waiting;  /* from the commit that asked until the sequel's */
    struct slice interim; /* the reply if the wait comes to nothing */
    struct sleeper sleeper;
    bool asleep;
    bool woken; /* since the last look began */
    bool sequel_ran;
};

static struct web_job *attempting;

void web_await(gem_request *request, gem_object *object, int64_t timeout_ms,
               bool (*is_ready)(gem_object *object), gem_sequel *then)
{
    if (attempting == NULL || attempting->request != request)
        gem_raise(GEM_USAGE_ERROR, "a request can only be made to wait by its own handler");
    attempting->asked = (struct wait){object, timeout_ms, is_ready, then};
}

static void run_sequel(gem_request *request)
{
    attempting->waiting.then(request, attempting->waiting.object);
}

static bool run_handler(struct web_job *web)
{
    const gem_endpoint *route = request_route(web->request);
    bool waits = web->waiting.object != NULL;

    web->stored = web->replay_id != NULL ? replay_find(web->replay_id) : (struct slice){0};
    web->may_be_repeat = web->stored.data != NULL;
    web->sequel_ran = true;
    if (web->stored.data != NULL)
        return false;
    if (waits && !web->waiting.is_ready(web->waiting.object)) {
        web->sequel_ran = false;
        return false;
    }
    return request_run(web->request, waits ? run_sequel : route->handler);
}

static bool attempt(struct job *job)
{
    struct web_job *web = (struct web_job *)job;
    const gem_endpoint *route = request_route(web->request);

    attempting = web;
    web->asked.object = NULL;
    web->stores = web->woken = false;
    if (!run_handler(web)) {
        web->asked.object = NULL;
        return false;
    }
    /* The first gem may hold the request for one timeout, and the second for another. */
    web->stores = web->replay_id != NULL && commit_has_writes(session_current());
    if (web->stores)
        replay_store(web->replay_id, request_response(web->request),
                     2 * route->timeout_ms + REPLAY_MARGIN_MS);
    return true;
}

static void fail(struct job *job, const gem_exception *exception)
{
    struct web_job *web = (struct web_job *)job;

    /* The exception's message may hold anything, so it goes to the log alone. */
    (void)exception;
    web->asked.object = NULL;
    web->sequel_ran = true;
    web->stored = (struct slice){0};
    request_fail(web->request, 500,
                 "the request failed, and changed nothing: the cause is in the server's log");
}

static void describe(const struct job *job, char *text, size_t size)
{
    gem_request *request = ((const struct web_job *)job)->request;

    snprintf(text, size, "%s %s", gem_request_method(request), gem_request_path(request));
}

static void give_up(struct web_job *web, int status, const char *message)
{
    char where[256];

    describe(&web->job, where, sizeof where);
    log_warning("%s: %s", where, message);
    web->stored = (struct slice){0};
    request_fail(web->request, status, message);
}

static void reply(struct web_job *web, struct slice response)
{
    if (web->waiting.object != NULL)
        sleepers_remove(runner_sleepers(web->runner), &web->sleeper);
    fcgi_reply(web->source, response);
}

static void wake(struct sleeper *sleeper, bool timed_out)
{
    struct web_job *web = sleeper->data;

    web->woken = true;
    if (!web->asleep)
        return;
    web->asleep = false;
    if (timed_out) {
        reply(web, web->interim);
        talloc_free(web);
    } else {
        runner_add(web->runner, &web->job);
    }
}

static void start_waiting(struct web_job *web)
{
    struct slice response = request_response(web->request);
    int64_t left_ms = web->job.deadline - clock_ms();

    if (web->waiting.object != NULL)
        sleepers_remove(runner_sleepers(web->runner), &web->sleeper);
    web->interim = (struct slice){must(talloc_memdup(web, response.data, response.size)), response.size};
    web->waiting = web->asked;
    web->sleeper = (struct sleeper){
        .id = id_of(web->asked.object),
        .until = clock_ms() + (web->asked.timeout_ms < left_ms ? web->asked.timeout_ms : left_ms),
        .wake = wake,
        .data = web};
    /* From here on, a repeat of the request gets the interim reply and does nothing. */
    if (web->stores)
        web->replay_id = NULL;
    request_run_actions(web->request);
    sleepers_add(runner_sleepers(web->runner), &web->sleeper);
    runner_add(web->runner, &web->job);
}

static void finish(struct job *job, enum ending ending)
{
    struct web_job *web = (struct web_job *)job;

    attempting = NULL;
    if (ending == ENDING_DONE && web->asked.object != NULL) {
        start_waiting(web);
        return;
    }
    if (web->waiting.object != NULL && (ending == ENDING_TIMED_OUT || !web->sequel_ran)) {
        web->asleep = true;
        if (web->woken || ending != ENDING_DONE || web->sleeper.timed_out)
            wake(&web->sleeper, ending != ENDING_DONE || web->sleeper.timed_out);
        return;
    }

    /* nginx may have sent it here because the gem that committed it died. */
    if (ending == ENDING_TIMED_OUT && web->replay_id != NULL && web->may_be_repeat)
        give_up(web, 503,
                "the request waited past request-timeout for the repository; it may have been done before");
    else if (ending == ENDING_TIMED_OUT)
        give_up(web, 503,
                "the request waited too long for a lock or the repository (request-timeout), and changed "
                "nothing");
    else if (ending == ENDING_UNKNOWN)
        give_up(web, 504, "the repository was lost during the commit, which may or may not have landed");

    reply(web, web->stored.data != NULL ? web->stored : request_response(web->request));
    if (web->stored.data == NULL)
        request_run_actions(web->request);
    talloc_free(web);
}

void web_accept(struct runner *runner, const gem_app *app, struct fcgi_request *source)
{
    static const struct job_kind kind = {attempt, fail, finish, describe};
    struct web_job *web = must(talloc(runner, struct web_job));
    gem_request *request = request_new(web, source, app->router, (size_t)app->launch->body_limit);
    const gem_endpoint *route = request_route(request);

    if (route == NULL) {
        fcgi_reply(source, request_response(request));
        talloc_free(web);
        return;
    }

    const char *method = gem_request_method(request);
    const char *id = request_variable(request, "REQUEST_ID");
    *web = (struct web_job){
        .job = {.kind = &kind,
                .isolation = route->isolation,
                .expects_to_write = strcmp(method, "GET") != 0 && strcmp(method, "HEAD") != 0,
                .deadline = clock_ms() + route->timeout_ms},
        .runner = runner,
        .launch = app->launch,
        .source = source,
        .request = request,
        .may_be_repeat = true,
        .replay_id = replay_possible(method, id) ? id : NULL};
    runner_add(runner, &web->job);
}
