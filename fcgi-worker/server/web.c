/* Runs a request's handler for each attempt, and sends the reply of the one that stands. */
#include "fcgi-worker/server/web.h"

#include <stdio.h>

#include "db/core/clock.h"
#include "db/core/log.h"
#include "fcgi-worker/http/exchange.h"
#include "fcgi-worker/server/replay.h"

enum {
    REPLAY_MARGIN_MS = 60000
};

struct web_job {
    struct job job;
    const struct launch *launch;
    struct fcgi_request *source;
    gem_request *request;
    const char *replay_id; /* NULL unless it can arrive twice */
    bool may_be_repeat;    /* no attempt has found that it is the first */
    struct slice stored;   /* the reply to its first arrival */
};

static bool attempt(struct job *job)
{
    struct web_job *web = (struct web_job *)job;
    const gem_endpoint *route = request_route(web->request);

    web->stored = web->replay_id != NULL ? replay_find(web->replay_id) : (struct slice){0};
    web->may_be_repeat = web->stored.data != NULL;
    if (web->stored.data != NULL || !request_run(web->request, route->handler))
        return false;
    /* The first gem may hold the request for one timeout, and the second for another. */
    if (web->replay_id != NULL && commit_has_writes(session_current()))
        replay_store(web->replay_id, request_response(web->request),
                     2 * web->launch->request_timeout_ms + REPLAY_MARGIN_MS);
    return true;
}

static void fail(struct job *job, const gem_exception *exception)
{
    struct web_job *web = (struct web_job *)job;

    /* The exception's message may hold anything, so it goes to the log alone. */
    (void)exception;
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

static void finish(struct job *job, enum ending ending)
{
    struct web_job *web = (struct web_job *)job;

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

    fcgi_reply(web->source, web->stored.data != NULL ? web->stored : request_response(web->request));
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
                .deadline = clock_ms() + app->launch->request_timeout_ms},
        .launch = app->launch,
        .source = source,
        .request = request,
        .may_be_repeat = true,
        .replay_id = replay_possible(method, id) ? id : NULL};
    runner_add(runner, &web->job);
}
