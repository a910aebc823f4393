/* A web request's life, from its arrival to its after-commit actions. All of it runs on the request's fiber.
 */
#include "fcgi-worker/requests/web_job.h"

#include "db/core/clock.h"
#include "db/core/log.h"
#include "db/core/value.h"
#include "fcgi-worker/faults/crash.h"
#include "fcgi-worker/faults/handlers.h"
#include "fcgi-worker/http/request.h"
#include "fcgi-worker/requests/web_attempt.h"
#include "fcgi-worker/scheduler/attempt.h"
#include "fcgi-worker/web/csrf.h"
#include "fcgi-worker/web/web_session_state.h"

#define OUTCOME_IS_UNKNOWN                                                                                   \
    "the repository did not answer the commit in time, so it may or may not have landed"

enum {
    REPLACEMENT_WAIT_MS = 2000,
    REPLACEMENT_POLL_MS = 20,
    LAST_REQUESTS_MS = 500
};

static LIST_HEAD(, web_job) in_hand;

static void reply(struct web_job *web, struct slice response)
{
    if (web->job.source != NULL)
        fcgi_reply(web->job.source, response);
    web->job.source = NULL;
}

/* The client is answered at its deadline. If the commit lands after all, its actions are still owed. */
static bool answer_overdue(struct job *job)
{
    struct web_job *web = (struct web_job *)job;
    char where[WHERE_SIZE];

    web_describe(job, where, sizeof where);
    log_warning("%s: " OUTCOME_IS_UNKNOWN, where);
    response_set_error(&web->request->response, 502, OUTCOME_IS_UNKNOWN);
    reply(web, job->has_committed ? web->interim : request_response(web->request));
    return web->request->actions.size > 0;
}

static struct slice final_response(struct web_job *web, enum ending ending)
{
    /* nginx or the client may have sent it again because the gem that committed it died. */
    bool may_be_replay = (web->replay_key != NULL || web->idempotency != NULL) &&
                         (web->finding == FOUND_NOTHING_YET || web->finding == FOUND_REPEAT);

    if (web->job.has_committed && (ending != ENDING_DONE || web->finding == FOUND_TOO_EARLY))
        return web->interim;
    if (ending == ENDING_TIMED_OUT && may_be_replay && !method_is_safe(gem_request_method(web->request)))
        web_give_up(
            web, 502,
            "the request waited past request-timeout for the repository; it may have been done before");
    else if (ending == ENDING_TIMED_OUT)
        web_give_up(web, 503,
                    "the request waited too long for a lock or the repository (request-timeout), and changed "
                    "nothing");
    else if (ending == ENDING_REFUSED)
        web_give_up(web, 503, web->job.obstacle);
    else if (ending == ENDING_UNKNOWN)
        web_give_up(web, 502, OUTCOME_IS_UNKNOWN);
    return web->stored.data != NULL ? web->stored : request_response(web->request);
}

/* After the commit of a handler that asked for a sequel: runs that, once what it waits for is ready. */
static enum ending run_sequel(struct web_job *web)
{
    struct slice response = request_response(web->request);
    struct watcher watcher = {.id = id_of(web->context.asked.object)};
    int64_t now = clock_ms();
    int64_t until = web->context.asked.timeout_ms < web->job.deadline - now
                        ? now + web->context.asked.timeout_ms
                        : web->job.deadline;

    web->interim = (struct slice){must(talloc_memdup(web, response.data, response.size)), response.size};
    web->sequel = web->context.asked;
    web->job.has_committed = true;
    /* A duplicate from nginx now gets the interim reply, and one with the same Idempotency-Key the sequel's.
     */
    if (web->context.wrote)
        web->replay_key = NULL;
    web_session_keep(&web->context);
    job_run_actions(&web->job, web->request);

    enum ending ending = ENDING_DONE;
    watches_add(web->job.runner->watches, &watcher);
    do
        ending = job_run(&web->job);
    while (ending == ENDING_DONE && web->finding == FOUND_TOO_EARLY &&
           wait_for(&watcher.wakeup, WAIT_TASK, until) && clock_ms() < until);
    watches_remove(web->job.runner->watches, &watcher);
    return ending;
}

/* A request that may have killed a gem waits for that gem's replacement, so that two are not down at once. */
static void await_replacement(struct web_job *web)
{
    int64_t until = clock_ms() + REPLACEMENT_WAIT_MS;

    while (casualties_count(&web->casualties) < CASUALTY_LIMIT &&
           casualties_await_replacement(&web->casualties) && clock_ms() < until)
        wait_until(clock_ms() + REPLACEMENT_POLL_MS);
    web->job.deadline = clock_ms() + web->job.timeout_ms;
}

static void serve(void *data)
{
    struct web_job *web = data;

    if (casualties_count(&web->casualties) > 0)
        await_replacement(web);

    enum ending ending = job_run(&web->job);
    while (ending == ENDING_DONE && web->context.asked.object != NULL && web->job.source != NULL)
        ending = run_sequel(web);
    if (web->job.source != NULL)
        reply(web, final_response(web, ending));
    if (ending == ENDING_DONE && web->finding == FOUND_NEW && web->stored.data == NULL)
        job_run_actions(&web->job, web->request);
    LIST_REMOVE(web, link);
    talloc_free(web);
}

void web_accept(struct runner *runner, const gem_app *app, struct fcgi_request *source)
{
    static const struct job_kind kind = {web_attempt, web_fail, web_describe, answer_overdue};
    struct web_job *web = must(talloc(runner, struct web_job));
    gem_request *request = request_new(web, source, app->router, (size_t)app->launch->body_limit);
    const gem_endpoint *route = request_route(request);
    struct request_context context = {.request = request, .app = app, .route = route};
    struct idempotency *idempotency = NULL;

    if (route == NULL || !idempotency_read(&context, &idempotency)) {
        fcgi_reply(source, request_response(request));
        talloc_free(web);
        return;
    }

    const char *method = gem_request_method(request);
    const char *id = request_variable(request, "REQUEST_ID");
    *web = (struct web_job){
        .job = {.kind = &kind,
                .runner = runner,
                .isolation = route->isolation,
                .route = route->name,
                .hot_keys = route->hot_keys,
                .expects_to_write = strcmp(method, "GET") != 0 && strcmp(method, "HEAD") != 0,
                .deadline = clock_ms() + route->timeout_ms,
                .timeout_ms = route->timeout_ms,
                .request = request,
                .source = source},
        .request = request,
        .context = context,
        .idempotency = idempotency};
    request->job = web;
    if (request_can_arrive_twice(method, id)) {
        struct stored_reply_key *key = must(talloc(web, struct stored_reply_key));
        stored_reply_key_of_request(key, id);
        web->replay_key = key;
        web->casualties = casualties_of(key);
    }
    LIST_INSERT_HEAD(&in_hand, web, link);
    scheduler_start(runner->scheduler, serve, web);
}

void web_turn_away(struct fcgi_server *server, const struct fcgi_request *hung)
{
    char room[PLAIN_ERROR_SIZE];
    struct slice refusal = crash_response(room, "503 Service Unavailable",
                                          "another request hung its gem, so this one changed nothing");
    struct web_job *web = NULL;

    LIST_FOREACH (web, &in_hand, link) {
        if (web->job.source != hung && web->replay_key == NULL && !web->job.may_have_landed &&
            !web->job.has_committed)
            reply(web, refusal);
    }
    fcgi_server_turn_away(server, refusal, LAST_REQUESTS_MS);
}
