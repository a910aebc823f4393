/* Gathers contenders into a batch while the batch before has its turn. */
#include "fcgi-worker/scheduler/contention.h"

#include "db/core/log.h"

TAILQ_HEAD(contenders, contender);

struct contention {
    gem_session *session;
    struct pipeline *pipeline;
    struct contenders gathering; /* both are in order of arrival */
    struct contenders batch;
    enum {
        BATCH_NONE,
        BATCH_ASKED,
        BATCH_GRANTED,
        BATCH_RUNNING
    } state;
    struct footprint last_lost;
};

struct contention *contention_new(TALLOC_CTX *owner, gem_session *session, struct pipeline *pipeline)
{
    struct contention *contention = must(talloc(owner, struct contention));

    *contention = (struct contention){session, pipeline, .last_lost.operations.owner = contention};
    TAILQ_INIT(&contention->gathering);
    TAILQ_INIT(&contention->batch);
    return contention;
}

uint64_t contention_note_loss(struct contention *contention, struct contender *contender,
                              const struct verdict *verdict)
{
    struct footprint *lost = &contention->last_lost;
    struct conflict conflict;

    /*
     * A commit that failed only because an earlier one did has no conflicts of its own. It locks the records
     * that the earlier one conflicted on.
     */
    if (verdict->outcome != OUTCOME_DEPENDENCY)
        footprint_clear(lost);
    for (struct reader conflicts = reader_of(verdict->conflicts); read_conflict(&conflicts, &conflict);)
        footprint_add_operation(lost, &conflict.operation);
    footprint_add_operations(&contender->to_lock, buffer_slice(&lost->operations));
    return lost->operations.size > 0 ? lost->first_id : 0;
}

static void wake_all(const struct contenders *contenders)
{
    struct contender *each = NULL;

    TAILQ_FOREACH (each, contenders, link)
        wake(&each->wakeup);
}

void contention_enter(struct contention *contention, struct contender *contender, int64_t deadline)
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
    wait_for(&contender->wakeup, WAIT_LOCK, deadline);
    if (contender->list == &contention->batch && contention->state == BATCH_GRANTED) {
        contention->state = BATCH_RUNNING;
        pipeline_await_refusals(contention->pipeline);
        wake_all(&contention->batch);
    }
}

/* The locks go after the last of the commits: the stone handles a session's messages in order. */
static void unlock_if_unwanted(struct contention *contention)
{
    if (contention->state >= BATCH_GRANTED && TAILQ_EMPTY(&contention->batch)) {
        pipeline_unlock(contention->pipeline);
        contention->state = BATCH_NONE;
    }
}

void contention_leave(struct contention *contention, struct contender *contender)
{
    if (contender->list == NULL)
        return;
    TAILQ_REMOVE(contender->list, contender, link);
    contender->list = NULL;
    unlock_if_unwanted(contention);
}

void contention_ask(struct contention *contention)
{
    if (contention->state != BATCH_NONE || TAILQ_EMPTY(&contention->gathering))
        return;

    struct footprint wanted = {.operations.owner = contention};
    int64_t lease_ms = SHORTEST_RETRY_LEASE_MS;
    struct contender *each = NULL;

    TAILQ_CONCAT(&contention->batch, &contention->gathering, link);
    TAILQ_FOREACH (each, &contention->batch, link) {
        each->list = &contention->batch;
        footprint_add_operations(&wanted, buffer_slice(&each->to_lock.operations));
        lease_ms += LEASE_PER_ATTEMPT * each->longest_ms;
    }
    locks_queue_retry(contention->session, &wanted, lease_ms);
    talloc_free(wanted.operations.data);
    contention->state = BATCH_ASKED;
}

void contention_take_grant(struct contention *contention)
{
    if (contention->state != BATCH_ASKED)
        return;
    contention->state = BATCH_GRANTED;
    if (!TAILQ_EMPTY(&contention->batch))
        wake(&TAILQ_FIRST(&contention->batch)->wakeup);
    unlock_if_unwanted(contention);
}

void contention_lose_stone(struct contention *contention)
{
    wake_all(&contention->batch);
    contention->state = BATCH_NONE;
    for (struct contender *each; (each = TAILQ_FIRST(&contention->batch)) != NULL;)
        contention_leave(contention, each);
}
