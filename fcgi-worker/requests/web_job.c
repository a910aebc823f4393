/* Runs a request's handler for each attempt, and sends the reply of the one that stands. */
#include "fcgi-worker/requests/web_job.h"

#include <stdio.h>

#include "db/core/clock.h"
#include "db/core/exception.h"
#include "db/core/log.h"
#include "db/core/value.h"
#include "fcgi-worker/http/request.h"
#include "fcgi-worker/log/request.h"
#include "fcgi-worker/passwords/guesses.h"
#include "fcgi-worker/passwords/passwords.h"
#include "fcgi-worker/requests/casualties.h"
#include "fcgi-worker/requests/idempotency.h"
#include "fcgi-worker/requests/stored_replies.h"
#include "fcgi-worker/web/web_session_state.h"

enum {
    REPLACEMENT_WAIT_MS = 2000,
    REPLACEMENT_POLL_MS = 20
};

struct web_job {
    struct job job;
    struct runner *runner;
    gem_request *request;
    struct request_context context;
    bool returned;     /* the last attempt's handler did, */
    bool wrote;        /* and had written something */
    bool needs_hasher; /* or it was unwound by a question about a password */

    bool replayable; /* nginx can send it twice */
    struct stored_reply_key replay_key;
    struct casualties casualties;
    int64_t held_until;              /* by clock_ms */
    struct timer *timer;             /* NULL until the request has to pause */
    struct idempotency *idempotency; /* NULL without a key */
    struct first_use first_use;
    bool may_be_repeat;  /* no attempt has found that it is the first */
    struct slice stored; /* the reply to its first arrival */

    struct wait waiting;  /* from the commit that asked until the sequel's */
    struct slice interim; /* the reply if the wait comes to nothing */
    struct sleeper sleeper;
    bool asleep;
    bool woken; /* since the last look began */
    bool sequel_ran;
};

void web_await(gem_request *request, gem_object *object, int64_t timeout_ms,
               bool (*is_ready)(gem_object *object), gem_sequel *then)
{
    if (request_context_current() == NULL || request_context_current()->request != request)
        gem_raise(GEM_USAGE_ERROR, "a request can only be made to wait by its own handler");
    request_context_current()->asked = (struct wait){object, timeout_ms, is_ready, then};
}

static void describe(const struct job *job, char *text, size_t size)
{
    gem_request *request = ((const struct web_job *)job)->request;

    /* This is logged where the request's secrets are not known, too. */
    if (request_has_secret_path(request))
        snprintf(text, size, "%s", job->route);
    else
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

static void run_sequel(gem_request *request)
{
    const struct web_job *web = request->job;

    web->waiting.then(request, web->waiting.object);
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
    request_context_run(&web->context, web->first_use.exists         ? answer_repeat
                                       : web->waiting.object != NULL ? run_sequel
                                                                     : web->context.route->handler);
    /*
     * If middleware answered the first request itself, its work must not commit twice. It may still refuse
     * the repeat with an error status.
     */
    if (web->first_use.answered_by_middleware && request->response.status < 400)
        answer_repeat(request);
    web->wrote = (web->replayable || web->idempotency != NULL || web->context.web_session != NULL) &&
                 commit_has_writes(transaction_current());
    web_session_end_handler(&web->context, web->wrote);
    passwords_end_handler(&web->context);
}

static void run_request(void *data)
{
    struct web_job *web = data;

    web->returned = request_run(web->request, run_route);
}

/* Whether nginx has sent this very request before, in which case it has its reply. */
static bool is_replay(struct web_job *web)
{
    web->stored = web->replayable ? stored_reply_find(&web->replay_key) : (struct slice){0};
    web->first_use = web->stored.data == NULL && web->idempotency != NULL && web->waiting.object == NULL
                         ? idempotency_find(web->idempotency, &web->context)
                         : (struct first_use){0};
    web->may_be_repeat = web->stored.data != NULL || web->first_use.exists;
    return web->stored.data != NULL;
}

static void run_escapably(void *data)
{
    struct web_job *web = data;

    web->returned = false;
    web->needs_hasher = !escapable(&web->context, run_request, web) && web->stored.data == NULL;
}

static void note_survival(void *data)
{
    casualties_leave(&((struct web_job *)data)->casualties);
}

static bool run_handler(struct web_job *web)
{
    web->sequel_ran = true;
    if (is_replay(web))
        return false;
    if (web->waiting.object != NULL && !web->waiting.is_ready(web->waiting.object)) {
        web->sequel_ran = false;
        return false;
    }
    if (casualties_count(&web->casualties) >= CASUALTY_LIMIT) {
        give_up(web, 500, "two gems died or hung while they ran this request, so it is not run again");
        return false;
    }
    web_session_begin(&web->context);
    if (web->replayable) {
        casualties_enter(&web->casualties);
        gem_ensure(run_escapably, note_survival, web);
    } else {
        run_escapably(web);
    }
    return web->returned;
}

/* False if it is too late to be sure that no other gem has committed the request. */
static bool store_for_nginx(struct web_job *web)
{
    int64_t lifetime =
        stored_reply_lifetime(web->request, web->context.app->launch, web->context.route->timeout_ms);

    if (stored_reply_may_have_expired(web->request, lifetime)) {
        give_up(web, 503,
                "the web server sent this request too long ago, or its clock is behind; it may have been "
                "done before");
        return false;
    }
    stored_reply_put(&web->replay_key, request_response(web->request), lifetime);
    return true;
}

/* A request that failed, or that middleware only turned away, may be sent again and then have its run. */
static bool uses_up_key(const struct web_job *web)
{
    return !web->first_use.exists && !web->context.caught_failure &&
           (web->context.reached_handler || web->wrote || web->waiting.object != NULL);
}

static bool attempt(struct job *job)
{
    struct web_job *web = (struct web_job *)job;

    web->context.asked.object = NULL;
    web->wrote = web->woken = web->needs_hasher = false;
    if (!run_handler(web) || (web->replayable && web->wrote && !store_for_nginx(web))) {
        web->context.asked.object = NULL;
        return false;
    }
    if (web->idempotency != NULL && uses_up_key(web))
        idempotency_store(web->idempotency, &web->context,
                          !web->context.reached_handler && web->waiting.object == NULL);
    return true;
}

static void fail(struct job *job, const gem_exception *exception)
{
    struct web_job *web = (struct web_job *)job;

    /* The exception's message may hold anything, so it goes to the log alone. */
    (void)exception;
    web->context.asked.object = NULL;
    web->sequel_ran = true;
    /* An error would tell the client that nothing was done, though the first handler has committed. */
    web->stored = web->waiting.object != NULL ? web->interim : (struct slice){0};
    if (gem_timed_out())
        request_fail(web->request, 504, "the request ran past its timeout, and was not committed");
    else
        request_fail(web->request, 500,
                     "the request failed, and changed nothing: the cause is in the server's log");
}

static void reply(struct web_job *web, struct slice response)
{
    if (web->waiting.object != NULL)
        sleepers_remove(runner_sleepers(web->runner), &web->sleeper);
    if (web->job.source != NULL)
        fcgi_reply(web->job.source, response);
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
    web->waiting = web->context.asked;
    web->job.has_committed = true;
    web->sleeper = (struct sleeper){
        .id = id_of(web->context.asked.object),
        .until =
            clock_ms() + (web->context.asked.timeout_ms < left_ms ? web->context.asked.timeout_ms : left_ms),
        .wake = wake,
        .data = web};
    /*
     * The first handler has committed, so a duplicate request runs nothing. One from nginx gets the interim
     * reply, and one with the same Idempotency-Key gets the sequel's.
     */
    if (web->wrote)
        web->replayable = false;
    web_session_keep(&web->context);
    job_run_actions(&web->job, web->request);
    sleepers_add(runner_sleepers(web->runner), &web->sleeper);
    runner_add(web->runner, &web->job);
}

static void end_unrun(struct web_job *web)
{
    reply(web, web->waiting.object != NULL ? web->interim : request_response(web->request));
    talloc_free(web);
}

static void turn_away(struct web_job *web, const char *message)
{
    give_up(web, 503, message);
    end_unrun(web);
}

static void refuse_guess(struct web_job *web, int64_t wait_ms)
{
    char digits[NUMBER_TEXT_SIZE];

    request_fail(web->request, 429, "there have been too many wrong passwords: try again shortly");
    response_add_header(&web->request->response, "Retry-After", integer_text((wait_ms + 999) / 1000, digits));
    end_unrun(web);
}

static void pause_for(struct web_job *web, int64_t delay_ms, timer_callback *then)
{
    talloc_free(web->timer);
    web->timer = loop_timer(web, runner_loop(web->runner), then, web);
    timer_start(web->timer, delay_ms);
}

static void start_hashing(void *data);

static void resume_hashed(struct hashing *hashing)
{
    struct web_job *web = hashing->data;

    passwords_remember(&web->context, hashing);
    if (hashing->result == HASHING_LATE)
        turn_away(web,
                  "the request waited too long to hash a password (request-timeout), and changed nothing");
    else if (hashing->result == HASHING_HELD)
        start_hashing(web);
    else
        runner_add(web->runner, &web->job);
}

/* The request holds no lock meanwhile, since its attempt has ended. */
static void start_hashing(void *data)
{
    static struct hasher *hasher; /* lasts as long as the runner, which is as long as the gem */
    struct web_job *web = data;
    struct hashing *question = passwords_question(&web->context);
    struct admission admission = question->guess != NULL
                                     ? guess_admit(question->guess, (web->job.deadline - clock_ms()) / 2)
                                     : (struct admission){0};

    if (admission.refused) {
        refuse_guess(web, admission.wait_ms);
        return;
    }
    if (admission.wait_ms > 0) {
        pause_for(web, admission.wait_ms, start_hashing);
        return;
    }
    question->deadline = web->job.deadline;
    question->done = resume_hashed;
    question->data = web;
    if (hasher == NULL)
        hasher = hasher_new(web->runner, runner_loop(web->runner));
    if (hasher == NULL)
        turn_away(web, "the gem cannot start a thread to hash passwords");
    else if (!hasher_add(hasher, question))
        turn_away(web, "too many requests are waiting to hash a password: try again shortly");
}

static struct slice final_response(struct web_job *web, enum ending ending)
{
    /* nginx may have sent it here because the gem that committed it died. */
    if (ending == ENDING_TIMED_OUT && (web->replayable || web->idempotency != NULL) && web->may_be_repeat)
        give_up(web, 503,
                "the request waited past request-timeout for the repository; it may have been done before");
    else if (ending == ENDING_TIMED_OUT)
        give_up(web, 503,
                "the request waited too long for a lock or the repository (request-timeout), and changed "
                "nothing");
    else if (ending == ENDING_REFUSED)
        give_up(web, 503, web->job.obstacle);
    else if (ending == ENDING_UNKNOWN)
        give_up(web, 504, "the repository was lost during the commit, which may or may not have landed");
    return web->stored.data != NULL ? web->stored : request_response(web->request);
}

static struct slice emergency_reply(struct job *job, enum ending ending)
{
    struct web_job *web = (struct web_job *)job;
    bool waits = web->waiting.object != NULL;

    if (ending == ENDING_DONE &&
        (web->needs_hasher || web->context.asked.object != NULL || (waits && !web->sequel_ran)))
        return (struct slice){0};
    return waits && ending != ENDING_DONE ? web->interim : final_response(web, ending);
}

static void finish(struct job *job, enum ending ending)
{
    struct web_job *web = (struct web_job *)job;

    if (ending == ENDING_DONE && web->needs_hasher) {
        start_hashing(web);
        return;
    }
    if (ending == ENDING_DONE && web->context.asked.object != NULL) {
        start_waiting(web);
        return;
    }
    if (web->waiting.object != NULL && (ending != ENDING_DONE || !web->sequel_ran)) {
        web->asleep = true;
        if (web->woken || ending != ENDING_DONE || web->sleeper.timed_out)
            wake(&web->sleeper, ending != ENDING_DONE || web->sleeper.timed_out);
        return;
    }

    reply(web, job->source != NULL ? final_response(web, ending) : (struct slice){0});
    if (ending == ENDING_DONE && web->stored.data == NULL)
        job_run_actions(&web->job, web->request);
    talloc_free(web);
}

/* A request that may have killed a gem waits for that gem's replacement, so that two are not down at once. */
static void queue_when_safe(void *data)
{
    struct web_job *web = data;

    if (casualties_count(&web->casualties) < CASUALTY_LIMIT &&
        casualties_await_replacement(&web->casualties) && clock_ms() < web->held_until) {
        pause_for(web, REPLACEMENT_POLL_MS, queue_when_safe);
        return;
    }
    web->job.deadline = clock_ms() + web->context.route->timeout_ms;
    runner_add(web->runner, &web->job);
}

void web_accept(struct runner *runner, const gem_app *app, struct fcgi_request *source)
{
    static const struct job_kind kind = {attempt, fail, finish, describe};
    struct web_job *web = must(talloc(runner, struct web_job));
    gem_request *request = request_new(web, source, app->router, (size_t)app->launch->body_limit);
    const gem_endpoint *route = request_route(request);
    struct request_context context = {.request = request, .app = app, .route = route};
    struct idempotency *idempotency;

    if (route == NULL || !idempotency_read(&context, &idempotency)) {
        fcgi_reply(source, request_response(request));
        talloc_free(web);
        return;
    }

    const char *method = gem_request_method(request);
    const char *id = request_variable(request, "REQUEST_ID");
    *web = (struct web_job){
        .job = {.kind = &kind,
                .isolation = route->isolation,
                .route = route->name,
                .expects_to_write = strcmp(method, "GET") != 0 && strcmp(method, "HEAD") != 0,
                .deadline = clock_ms() + route->timeout_ms,
                .request = request,
                .source = source,
                .emergency_reply = emergency_reply},
        .runner = runner,
        .request = request,
        .context = context,
        .replayable = request_can_arrive_twice(method, id),
        .idempotency = idempotency,
        .may_be_repeat = true};
    request->job = web;
    if (web->replayable) {
        stored_reply_key_of_request(&web->replay_key, id);
        web->casualties = casualties_of(&web->replay_key);
    }
    if (casualties_count(&web->casualties) == 0) {
        runner_add(runner, &web->job);
        return;
    }
    web->held_until = clock_ms() + REPLACEMENT_WAIT_MS;
    queue_when_safe(web);
}
