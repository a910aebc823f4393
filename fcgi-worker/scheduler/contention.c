/* Gathers contenders into a batch while the batch before has its turn, and passes grants on. */
#include "fcgi-worker/scheduler/contention.h"

#include "db/core/clock.h"
#include "db/core/log.h"

enum {
    BATCH_OWNER = 1 /* a gem has one batch at a time */
};

TAILQ_HEAD(contenders, contender);

struct contention {
    gem_session *session;
    struct pipeline *pipeline;
    struct contenders gathering; /* these two are in order of arrival */
    struct contenders batch;
    enum {
        BATCH_NONE,
        BATCH_ASKED,
        BATCH_GRANTED,
        BATCH_RUNNING
    } state;
    int64_t turn_began;     /* of the batch's first member, once it is granted */
    struct fiber *attempt;  /* that member's, while no other commit of the gem may pass the batch's locks */
    struct timer *overruns; /* ends a turn that lasts too long */
    struct footprint last_lost;

    struct contenders queued; /* in the stone, for a RETRY_PROTECTION */
};

static void take_out(struct contender *contender)
{
    TAILQ_REMOVE(contender->list, contender, link);
    contender->list = NULL;
}

/* The locks go after the last of the commits: the stone handles a session's messages in order. */
static void begin_next_turn(struct contention *contention)
{
    contention->attempt = NULL;
    if (TAILQ_EMPTY(&contention->batch)) {
        if (link_up(contention->session->link))
            locks_queue_retry_unlock(contention->session, BATCH_OWNER, RETRY_SHORT);
        contention->state = BATCH_NONE;
        timer_stop(contention->overruns);
        return;
    }
    contention->turn_began = clock_read_ms(CLOCK_MONOTONIC_COARSE);
    if (!timer_running(contention->overruns))
        timer_start(contention->overruns, RETRY_LONG_MS);
    wake(&TAILQ_FIRST(&contention->batch)->wakeup);
}

static bool has_turn(const struct contention *contention, const struct contender *contender)
{
    return contention->state >= BATCH_GRANTED && contender == TAILQ_FIRST(&contention->batch);
}

void contention_leave(struct contention *contention, struct contender *contender)
{
    bool had_turn = has_turn(contention, contender);

    contender->goes_first = false;
    if (contender->list != NULL)
        take_out(contender);
    if (had_turn)
        begin_next_turn(contention);
}

/*
 * A member whose turn takes this long counts as a long transaction, and will be protected if it loses. That
 * holds even if it has spent the turn waiting for another handler, or it could miss every turn in that way.
 */
static void end_overrun(void *data)
{
    struct contention *contention = data;
    int64_t left = contention->turn_began + RETRY_LONG_MS - clock_ms();

    if (left > 0) {
        timer_start(contention->overruns, left);
        return;
    }

    struct contender *member = TAILQ_FIRST(&contention->batch);
    retry_count_as_long(&member->retry);
    contention_leave(contention, member);
}

struct contention *contention_new(TALLOC_CTX *owner, struct loop *loop, gem_session *session,
                                  struct pipeline *pipeline)
{
    struct contention *contention = must(talloc(owner, struct contention));

    *contention = (struct contention){session, pipeline, .last_lost.operations.owner = contention};
    contention->overruns = loop_timer(contention, loop, end_overrun, contention);
    TAILQ_INIT(&contention->gathering);
    TAILQ_INIT(&contention->batch);
    TAILQ_INIT(&contention->queued);
    return contention;
}

void contention_note_refusal(struct contention *contention, struct contender *contender,
                             const struct verdict *verdict)
{
    retry_after_refusal(&contender->retry, verdict, &contention->last_lost);
}

static void gather(struct contention *contention, struct contender *contender)
{
    struct contender *earlier = TAILQ_LAST(&contention->gathering, contenders);

    while (earlier != NULL && earlier->arrival > contender->arrival)
        earlier = TAILQ_PREV(earlier, contenders, link);
    if (earlier == NULL)
        TAILQ_INSERT_HEAD(&contention->gathering, contender, link);
    else
        TAILQ_INSERT_AFTER(&contention->gathering, earlier, contender, link);
    contender->list = &contention->gathering;
    contender->wakeup = (struct wakeup){0};
}

void contention_await_batch(struct contention *contention, struct contender *contender)
{
    gather(contention, contender);
    wait_for(&contender->wakeup, WAIT_TURN, contender->retry.deadline);
    if (has_turn(contention, contender) && contention->state == BATCH_GRANTED) {
        contention->state = BATCH_RUNNING;
        /*
         * The gem's other requests go on while this waits for the stone, and the batch may build on one that
         * is then refused. Once the oldest locks all that it touches it takes no such risk, and so it wins.
         */
        contender->goes_first = retry_locks_all(&contender->retry);
        if (contender->goes_first)
            contention->attempt = scheduler_running();
        pipeline_await_refusals(contention->pipeline);
    }
}

void contention_begin_attempt(struct contention *contention, const struct contender *contender)
{
    if (has_turn(contention, contender))
        contention->attempt = scheduler_running();
}

/*
 * Between the members' attempts the gem's other commits pass its locks too, since the next member will build
 * on them. In the middle of an attempt that has given way, they would make it lose.
 */
void contention_prepare_commit(const struct contention *contention, struct contender *contender)
{
    bool passes =
        contention->state != BATCH_NONE && (contention->attempt == NULL || has_turn(contention, contender));

    contender->retry.short_owner = passes ? BATCH_OWNER : 0;
}

static void ask_for_batch(struct contention *contention)
{
    struct footprint wanted = {.operations.owner = contention};
    int64_t lease_ms = RETRY_SHORTEST_LEASE_MS;
    struct contender *each = NULL;

    TAILQ_CONCAT(&contention->batch, &contention->gathering, link);
    TAILQ_FOREACH (each, &contention->batch, link) {
        each->list = &contention->batch;
        footprint_add_operations(&wanted, buffer_slice(&each->retry.to_lock.operations));
        lease_ms += retry_lease_ms(&each->retry);
    }
    locks_queue_retry(contention->session, BATCH_OWNER, &wanted, lease_ms);
    talloc_free(wanted.operations.data);
    contention->state = BATCH_ASKED;
}

void contention_ask(struct contention *contention)
{
    /* A member that waits for a user's lock may be waiting for someone who waits for the batch's locks. */
    if (contention->attempt != NULL && fiber_waits_for_others(contention->attempt))
        contention_leave(contention, TAILQ_FIRST(&contention->batch));
    if (contention->state == BATCH_NONE && !TAILQ_EMPTY(&contention->gathering))
        ask_for_batch(contention);
}

void contention_expect_grant(struct contention *contention, struct contender *contender)
{
    TAILQ_INSERT_TAIL(&contention->queued, contender, link);
    contender->list = &contention->queued;
    contender->wakeup = (struct wakeup){0};
}

void contention_await_protection(struct contention *contention, struct contender *contender)
{
    if (contender->list != NULL)
        wait_for(&contender->wakeup, WAIT_LOCK, contender->retry.deadline);
    contention_leave(contention, contender);
}

static void release(struct contender *contender)
{
    take_out(contender);
    wake(&contender->wakeup);
}

void contention_take_grant(struct contention *contention, struct retry_grant grant)
{
    struct contender *each = NULL;

    if (grant.kind == RETRY_SHORT) {
        if (contention->state == BATCH_ASKED) {
            contention->state = BATCH_GRANTED;
            begin_next_turn(contention);
        }
        return;
    }
    /* Grants come in about the order of this list, so the search is short. */
    TAILQ_FOREACH (each, &contention->queued, link) {
        if (each->arrival == grant.owner) {
            release(each);
            return;
        }
    }
}

void contention_lose_stone(struct contention *contention)
{
    contention->state = BATCH_NONE;
    contention->attempt = NULL;
    timer_stop(contention->overruns);
    while (!TAILQ_EMPTY(&contention->batch))
        release(TAILQ_FIRST(&contention->batch));
    while (!TAILQ_EMPTY(&contention->queued))
        release(TAILQ_FIRST(&contention->queued));
}
