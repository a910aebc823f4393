/* Gathers contenders into a batch while the batch before has its turn, and passes grants on. */
#include "fcgi-worker/scheduler/contention.h"

#include "db/core/clock.h"
#include "db/core/log.h"

enum {
    BATCH_OWNER = 1, /* a gem has one batch at a time */
    BATCH_MS = 10,   /* no more members begin after this. They wait for the next grant */
    SEND_BYTES = 4 << 10,
    /* The lease of a batch in which nobody has lost often, so that a blocked gem delays the others little. */
    BRIEF_LEASE_MS = 3 * RETRY_LONG_MS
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
    bool waited; /* the grant came only after another's lock had ended */
    int64_t granted_at;
    uint64_t round;         /* the pipeline's, when the first member began */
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
    contention->turn_began = clock_read_ms(CLOCK_MONOTONIC_COARSE);
    if (contention->state == BATCH_ASKED) {
        contention->state = BATCH_GRANTED;
        contention->granted_at = contention->turn_began;
    }
    /* Room in the pipeline comes only with a flush, which the other gems must not wait for. */
    if (TAILQ_EMPTY(&contention->batch) || contention->turn_began - contention->granted_at > BATCH_MS ||
        !pipeline_has_room(contention->pipeline)) {
        if (link_up(contention->session->link))
            locks_queue_retry_unlock(contention->session, BATCH_OWNER, RETRY_SHORT);
        link_send(contention->session->link);
        contention->state = BATCH_NONE;
        timer_stop(contention->overruns);
        return;
    }
    if (!timer_running(contention->overruns))
        timer_start(contention->overruns, RETRY_LONG_MS);
    /* The next gem waits for the stone to apply all of these, so the stone starts on them meanwhile. */
    if (link_up(contention->session->link) && channel_unsent(contention->session->link->channel) > SEND_BYTES)
        link_send(contention->session->link);
    scheduler_wake_first(&TAILQ_FIRST(&contention->batch)->wakeup);
}

static bool has_turn(const struct contention *contention, const struct contender *contender)
{
    return contention->state >= BATCH_GRANTED && contender == TAILQ_FIRST(&contention->batch);
}

void contention_leave(struct contention *contention, struct contender *contender)
{
    bool had_turn = has_turn(contention, contender);

    contender->goes_first = contender->was_passed = false;
    contender->retry.view_since = 0;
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

/* Keeps the list in order of arrival, looking back from one of its members, or with NULL from none. */
static void insert(struct contenders *list, struct contender *earlier, struct contender *contender)
{
    while (earlier != NULL && earlier->arrival > contender->arrival)
        earlier = TAILQ_PREV(earlier, contenders, link);
    if (earlier == NULL)
        TAILQ_INSERT_HEAD(list, contender, link);
    else
        TAILQ_INSERT_AFTER(list, earlier, contender, link);
    contender->list = list;
}

/* Whether the locks that have been asked for, and not yet granted, will do for one more. */
static bool can_join_batch(const struct contention *contention, const struct contender *contender)
{
    const struct contender *member = NULL;

    if (contention->state != BATCH_ASKED || retry_is_contended(&contender->retry))
        return false;
    TAILQ_FOREACH_REVERSE (member, &contention->batch, contenders, link) {
        if (member->retry.hot == contender->retry.hot)
            return true;
    }
    return false;
}

void contention_await_batch(struct contention *contention, struct contender *contender)
{
    struct contenders *list =
        can_join_batch(contention, contender) ? &contention->batch : &contention->gathering;

    insert(list, TAILQ_LAST(list, contenders), contender);
    contender->wakeup = (struct wakeup){0};
    wait_for(&contender->wakeup, WAIT_TURN, contender->retry.deadline);
    if (!has_turn(contention, contender))
        return;

    bool is_first = contention->state == BATCH_GRANTED;
    if (is_first) {
        contention->state = BATCH_RUNNING;
        contention->round = pipeline_round(contention->pipeline);
    }
    contender->retry.view_since = contention->round;
    if (contention->waited)
        retry_note_wait(&contender->retry);
    if (is_first && retry_is_contended(&contender->retry)) {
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

/* The batch may still have members for which the last grant had no time. */
static void fill_batch(struct contention *contention)
{
    struct contender *earlier = TAILQ_LAST(&contention->batch, contenders);

    for (struct contender *each; (each = TAILQ_LAST(&contention->gathering, contenders)) != NULL;) {
        take_out(each);
        insert(&contention->batch, earlier, each);
        earlier = TAILQ_PREV(each, contenders, link);
    }
}

static void ask_for_batch(struct contention *contention)
{
    struct footprint wanted = {.operations.owner = contention};
    int64_t lease_ms = BRIEF_LEASE_MS;
    const struct hot_keys *added = NULL;
    const struct contender *each = NULL;

    fill_batch(contention);
    TAILQ_FOREACH (each, &contention->batch, link) {
        const struct retry *retry = &each->retry;
        if (retry->to_lock.operations.size > 0)
            footprint_add_operations(&wanted, buffer_slice(&retry->to_lock.operations));
        if (retry->hot != NULL && retry->hot != added)
            hot_keys_add_to(added = retry->hot, &wanted);
        if (retry_is_contended(retry) && lease_ms < RETRY_SHORTEST_LEASE_MS + retry_lease_ms(retry))
            lease_ms = RETRY_SHORTEST_LEASE_MS + retry_lease_ms(retry);
    }
    locks_queue_retry(contention->session, BATCH_OWNER, &wanted, lease_ms);
    talloc_free(wanted.operations.data);
    contention->state = BATCH_ASKED;
}

/*
 * Misses that were served one turn at a time would leave the readers and the disk mostly idle. So a first run
 * that misses goes on outside its turn, only to fill the cache for the second.
 */
static bool holds_up_others_for_miss(const struct contention *contention, const struct contender *member)
{
    return member->retry.conflicts == 0 && (contention->waited || TAILQ_NEXT(member, link) != NULL) &&
           fiber_lets_others_pass_for_stone(contention->attempt) &&
           link_awaits(contention->session->link, MESSAGE_FILL);
}

void contention_ask(struct contention *contention)
{
    struct contender *member = TAILQ_FIRST(&contention->batch);

    /* A member that waits for a user's lock may be waiting for someone who waits for the batch's locks. */
    if (contention->attempt != NULL && fiber_waits_for_others(contention->attempt)) {
        contention_leave(contention, member);
    } else if (contention->attempt != NULL && holds_up_others_for_miss(contention, member)) {
        contention_leave(contention, member);
        member->was_passed = true;
    }
    if (contention->state == BATCH_NONE && pipeline_has_room(contention->pipeline) &&
        !(TAILQ_EMPTY(&contention->batch) && TAILQ_EMPTY(&contention->gathering)))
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
            contention->waited = grant.waited;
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
