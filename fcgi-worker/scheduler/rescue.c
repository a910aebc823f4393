/*
 * The running transaction rests on the session's view and unanswered commits, so nothing here changes those.
 * Events are read where they lie, and the runner takes them as usual once the handler has returned.
 */
#include "fcgi-worker/scheduler/rescue.h"

#include <poll.h>

#include "db/core/clock.h"
#include "fcgi-worker/faults/crash.h"
#include "fcgi-worker/scheduler/queues.h"

enum {
    LAST_VERDICTS_MS = 2000,
    LAST_REQUESTS_MS = 500,
    MOST_FORFEITS = 20
};

static void rescue_spare_answer(void *data)
{
    struct runner *runner = data;
    struct channel *channel = runner->session->link->channel;

    if (channel == NULL || channel->in.data == NULL)
        return;

    struct buffer old = channel->in;
    channel->in = (struct buffer){.owner = channel};
    buffer_add(&channel->in, old.data + channel->taken, old.size - channel->taken);
    channel->taken = 0;
    talloc_free_children(runner->spared);
    talloc_steal(runner->spared, old.data);
}

static void answer(struct job *job, enum ending ending)
{
    if (job->source == NULL)
        return;

    struct slice response = job->emergency_reply(job, ending);
    if (response.size > 0) {
        fcgi_reply(job->source, response);
        job->source = NULL;
    }
}

/* It doubles each time, or slow handlers could keep a job from ever using a lock (invariant 6). */
static bool loses_patience(int *forfeits, int64_t overrun_ms)
{
    if (*forfeits == MOST_FORFEITS || overrun_ms < (int64_t)OVERRUN_MS << *forfeits)
        return false;
    ++*forfeits;
    return true;
}

static bool forfeit_locks(struct runner *runner, struct job *job, int64_t overrun_ms)
{
    if (!holdings_any(&job->holdings) || job->holdings.login != runner->session->link->logins ||
        !loses_patience(&job->forfeits, overrun_ms))
        return false;
    locks_release_all(runner->session, &job->holdings);
    return true;
}

static void see_verdict(struct runner *runner, struct verdict verdict, int64_t overrun_ms, bool last)
{
    struct job *job = runner->parked[verdict.sequence % COMMIT_WINDOW];

    if (job == NULL || job->sequence != verdict.sequence)
        return;
    if (verdict.outcome == OUTCOME_ACCEPTED)
        answer(job, ENDING_DONE);
    else if (last)
        answer(job, ENDING_TIMED_OUT);
    else
        forfeit_locks(runner, job, overrun_ms);
}

static void see_grant(const struct runner *runner, struct wait_outcome outcome)
{
    struct job *job;

    TAILQ_FOREACH (job, &runner->waiting, link) {
        if (job->holdings.owner == outcome.owner && outcome.answer == LOCK_GRANTED)
            holdings_note(&job->holdings, outcome.id, outcome.kind);
    }
}

/* Returns whether every commit has its verdict. */
static bool see_events(struct runner *runner, int64_t overrun_ms, bool last)
{
    struct link *link = runner->session->link;
    size_t awaited = 0;

    for (size_t slot = 0; slot < COMMIT_WINDOW; slot++)
        awaited += runner->parked[slot] != NULL;
    link_send(link);
    link_receive(link);

    /* A copy, since taking from an inbox moves it, and asking the stone adds to it. */
    struct inbox events = {.messages.owner = runner->spared};
    if (link_has_event(link))
        buffer_add(&events.messages, link->events.messages.data + link->events.taken,
                   link->events.messages.size - link->events.taken);
    for (struct message event; inbox_next(&events, &event);) {
        if (event.type == MESSAGE_VERDICT) {
            awaited -= awaited > 0;
            see_verdict(runner, commit_read_verdict(&event.fields), overrun_ms, last);
        } else if (event.type == MESSAGE_LOCK_WAIT) {
            see_grant(runner, locks_read_outcome(&event.fields));
        } else if (event.type == MESSAGE_RETRY_LOCK) {
            runner->granted = runner->asked;
        }
    }
    talloc_free(events.messages.data);
    return awaited == 0;
}

static void tend(struct runner *runner, struct jobs *jobs, int64_t overrun_ms)
{
    int64_t now = clock_ms();
    struct job *job;
    struct job *next;

    TAILQ_FOREACH_SAFE (job, jobs, link, next) {
        bool forfeited = forfeit_locks(runner, job, overrun_ms);
        /* Releasing a job's locks ends its wait too. Any other wait ends when the stone says so. */
        if (jobs == &runner->waiting) {
            if (forfeited) {
                TAILQ_REMOVE(jobs, job, link);
                enqueue(&runner->ready, job);
            }
        } else if (job->deadline <= now) {
            TAILQ_REMOVE(jobs, job, link);
            enqueue(&runner->answered, job);
            answer(job, ENDING_TIMED_OUT);
        }
    }
}

static void rescue_others(void *data, int64_t overrun_ms)
{
    struct runner *runner = data;

    runner->rescued = true;
    see_events(runner, overrun_ms, false);
    if (runner->granted && !runner->using_grant && link_up(runner->session->link) &&
        loses_patience(&runner->forfeits, overrun_ms)) {
        pipeline_unlock(runner->pipeline);
        link_send(runner->session->link);
        move_all(&runner->locking, &runner->contended);
        runner->asked = runner->granted = false;
    }
    tend(runner, &runner->waiting, overrun_ms);
    tend(runner, &runner->ready, overrun_ms);
    tend(runner, &runner->contended, overrun_ms);
    tend(runner, &runner->locking, overrun_ms);
}

static void rescue_last(void *data, struct fcgi_server *server)
{
    struct runner *runner = data;

    struct jobs *const unstarted[] = {&runner->ready, &runner->contended, &runner->locking, &runner->waiting,
                                      &runner->fenced};
    const struct link *link = runner->session->link;
    int64_t until = clock_ms() + LAST_VERDICTS_MS;
    char room[PLAIN_ERROR_SIZE];
    struct job *job;

    while (!see_events(runner, 0, true) && link_up(link) && clock_ms() < until)
        poll(&(struct pollfd){.fd = link->channel->fd, .events = POLLIN}, 1, OVERRUN_MS);
    for (size_t i = 0; i < sizeof unstarted / sizeof unstarted[0]; i++) {
        TAILQ_FOREACH (job, unstarted[i], link)
            answer(job, ENDING_TIMED_OUT);
    }
    if (server != NULL)
        fcgi_server_turn_away(server,
                              crash_response(room, "503 Service Unavailable",
                                             "another request hung its gem, so this one was not run"),
                              LAST_REQUESTS_MS);
}

struct watchdog_rescue rescue_for(struct runner *runner)
{
    return (struct watchdog_rescue){rescue_spare_answer, rescue_others, rescue_last, runner};
}
