/* Turns the event loop, keeps the gem logged in, and passes the stone's events on. */
#include "fcgi-worker/scheduler/runner.h"

#include <inttypes.h>

#include "db/core/clock.h"
#include "db/core/gauges.h"
#include "db/core/log.h"
#include "db/session/events.h"

enum {
    LOGIN_AGAIN_MS = 20,
    START_STONE_AGAIN_MS = 1000,
    SILENCE_CHECK_MS = 500,
    UNSENT_LIMIT = 4 << 20 /* no more commits are queued for a stone that leaves this much unread */
};

/* A fiber in runner_await_room. */
struct held {
    TAILQ_ENTRY(held) link;
    uint64_t arrival;
    bool is_new;
    struct wakeup wakeup;
};

bool runner_is_logged_in(const struct runner *runner)
{
    return !runner->logging_in && link_up(runner->session->link);
}

static bool is_short_of_space(const struct runner *runner)
{
    return space_total(runner->session->space) >= runner->space_limit;
}

/* In an idle gem, waiting would free nothing: its last commits' writes go only when a transaction begins. */
static bool has_space(const struct runner *runner)
{
    return !is_short_of_space(runner) || pipeline_is_idle(runner->pipeline);
}

static bool has_room(const struct runner *runner, bool is_new)
{
    return runner_is_logged_in(runner) && pipeline_has_room(runner->pipeline) &&
           channel_unsent(runner->session->link->channel) < UNSENT_LIMIT && (!is_new || has_space(runner));
}

/* One at a time, since each takes some of the room. It wakes the next when it goes. */
static void wake_first_held(const struct runner *runner)
{
    struct held *first = TAILQ_FIRST(&runner->held);

    if (first != NULL && has_room(runner, first->is_new))
        wake(&first->wakeup);
}

static bool goes_before(const struct held *one, const struct held *other)
{
    return one->is_new != other->is_new ? other->is_new : one->arrival < other->arrival;
}

bool runner_await_room(struct runner *runner, uint64_t arrival, bool is_new, int64_t deadline)
{
    struct held held = {.arrival = arrival, .is_new = is_new};
    struct held *earlier = TAILQ_LAST(&runner->held, held_list);

    while (earlier != NULL && goes_before(&held, earlier))
        earlier = TAILQ_PREV(earlier, held_list, link);
    if (earlier == NULL && has_room(runner, is_new))
        return true;
    if (earlier == NULL)
        TAILQ_INSERT_HEAD(&runner->held, &held, link);
    else
        TAILQ_INSERT_AFTER(&runner->held, earlier, &held, link);

    bool in_time = false;
    do
        in_time = wait_for(&held.wakeup, WAIT_TURN, deadline);
    while (in_time && !has_room(runner, is_new));
    TAILQ_REMOVE(&runner->held, &held, link);
    wake_first_held(runner);
    return in_time;
}

void runner_track(struct runner *runner, struct sent_commit *commit, uint64_t sequence)
{
    commit->verdict = (struct verdict){.sequence = sequence};
    commit->fate = FATE_UNKNOWN;
    commit->wakeup = (struct wakeup){0};
    runner->sent[sequence % COMMIT_WINDOW] = commit;
}

void runner_forget(struct runner *runner, const struct sent_commit *commit)
{
    runner->sent[commit->verdict.sequence % COMMIT_WINDOW] = NULL;
}

static void decide(struct runner *runner, struct sent_commit *commit, enum commit_fate fate)
{
    commit->fate = fate;
    runner_forget(runner, commit);
    wake(&commit->wakeup);
}

static void take_verdict(struct runner *runner, const struct verdict *verdict)
{
    struct sent_commit *commit = runner->sent[verdict->sequence % COMMIT_WINDOW];

    if (commit == NULL)
        return;
    commit->verdict = *verdict;
    commit->conflicts.size = 0;
    if (verdict->conflicts.size > 0)
        buffer_add(&commit->conflicts, verdict->conflicts.data, verdict->conflicts.size);
    commit->verdict.conflicts = buffer_slice(&commit->conflicts);
    if (verdict->outcome == OUTCOME_QUEUED)
        contention_expect_grant(runner->contention, commit->contender);
    decide(runner, commit, FATE_JUDGED);
}

static void take_events(struct runner *runner)
{
    struct pipeline_event event;

    while (pipeline_next_event(runner->pipeline, &event)) {
        if (event.type == MESSAGE_VERDICT)
            take_verdict(runner, &event.verdict);
        else if (event.type == MESSAGE_RETRY_LOCK)
            contention_take_grant(runner->contention, event.grant);
    }
    watches_take_changes(runner->watches);
}

/* Each commit that was sent to the last stone either landed, or never will: logging in saw to that (invariant
 * 4). */
static void read_receipt_of_login(struct runner *runner)
{
    bool receipt_kept = clock_wall_ms() - runner->heard_at < RECEIPT_LIFETIME_MS;

    for (size_t slot = 0; slot < COMMIT_WINDOW; slot++) {
        struct sent_commit *commit = runner->sent[slot];
        if (commit == NULL)
            continue;
        commit->verdict.outcome = OUTCOME_ACCEPTED;
        decide(runner, commit,
               pipeline_landed(runner->pipeline, commit->verdict.sequence) ? FATE_JUDGED
               : receipt_kept                                              ? FATE_DROPPED
                                                                           : FATE_FORGOTTEN);
    }
}

static void log_in(void *data)
{
    struct runner *runner = data;
    const struct link *link = runner->session->link;

    while (!pipeline_login(runner->pipeline)) {
        if (!runner->complained)
            log_warning("waiting for the stone: %s", link->failure);
        runner->complained = true;
        wait_until(clock_ms() + (link->starts_stone ? START_STONE_AGAIN_MS : LOGIN_AGAIN_MS));
    }
    if (runner->heard_at != 0)
        log_info("logged in to the stone again, in epoch %" PRIu64, link->epoch);
    runner->complained = runner->logging_in = false;
    read_receipt_of_login(runner);
}

static void keep_logged_in(struct runner *runner)
{
    const struct link *link = runner->session->link;

    if (runner_is_logged_in(runner)) {
        runner->heard_at = clock_wall_ms();
    } else if (!runner->logging_in) {
        if (link->logins > 0)
            log_warning("lost the stone: %s", link_failure(link));
        runner->logging_in = true;
        contention_lose_stone(runner->contention);
        scheduler_start(runner->scheduler, log_in, runner);
    }
}

static void on_socket(void *data, uint32_t events)
{
    const struct runner *runner = data;

    if ((events & ~(uint32_t)EPOLLOUT) != 0)
        link_receive(runner->session->link);
}

static void on_channel(void *data, struct channel *channel)
{
    struct runner *runner = data;

    TALLOC_FREE(runner->socket);
    if (channel != NULL)
        runner->socket = loop_watch(runner, runner->loop, channel->fd, EPOLLIN, on_socket, runner);
}

static void check_silence(void *data)
{
    const struct runner *runner = data;

    link_check_silence(runner->session->link);
}

/* What the fibers have queued goes to the stone in one write. */
static void send_queued(struct runner *runner)
{
    struct link *link = runner->session->link;

    if (runner_is_logged_in(runner)) {
        contention_ask(runner->contention);
        pipeline_rest(runner->pipeline);
    } else {
        link_send(link);
    }
    if (link_up(link))
        watch_set(runner->socket, EPOLLIN | (channel_unsent(link->channel) > 0 ? EPOLLOUT : 0));
    if (link->answers_due > 0 && !timer_running(runner->silence_check))
        timer_start(runner->silence_check, SILENCE_CHECK_MS);
}

void runner_turn(struct runner *runner)
{
    keep_logged_in(runner);
    wake_first_held(runner);
    loop_once(runner->loop,
              scheduler_has_work(runner->scheduler) || events_have_changes(runner->session) ? 0 : -1);
    take_events(runner);
    keep_logged_in(runner);
    wake_first_held(runner);
    scheduler_run_short(runner->scheduler);
    send_queued(runner);
    if (scheduler_run_long(runner->scheduler, is_short_of_space(runner)))
        send_queued(runner);
}

static int let_go_of_link(struct runner *runner)
{
    TALLOC_FREE(runner->socket);
    runner->session->link->on_channel = NULL;
    /* The fibers that wait for its answers are about to be dropped. */
    if (runner->session->link->answers_due > 0 || !runner_idle(runner))
        link_drop(runner->session->link);
    return 0;
}

struct runner *runner_new(TALLOC_CTX *owner, struct loop *loop, gem_session *session,
                          const struct launch *launch)
{
    struct runner *runner = must(talloc(owner, struct runner));

    *runner = (struct runner){.loop = loop,
                              .session = session,
                              .pipeline = pipeline_new(session),
                              .is_timed = !launch_switch(launch, "interactive"),
                              .space_limit = (size_t)launch_number(launch, "total-temp-space")};
    TAILQ_INIT(&runner->held);
    gauges_publish(runner, loop);
    runner->scheduler = scheduler_new(runner, loop, (size_t)launch_number(launch, "stack-depth"));
    runner->contention = contention_new(runner, loop, session, runner->pipeline);
    runner->watches = watches_new(runner, session);
    runner->silence_check = loop_timer(runner, loop, check_silence, runner);
    session->link->on_channel = on_channel;
    session->link->on_channel_data = runner;
    talloc_set_destructor(runner, let_go_of_link);
    return runner;
}

bool runner_idle(const struct runner *runner)
{
    return scheduler_count(runner->scheduler) == runner->logging_in;
}

const char *runner_trouble(const struct runner *runner)
{
    return runner->complained ? runner->session->link->failure : NULL;
}
