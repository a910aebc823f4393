/*
 * Transactions on stacks of their own share a gem's session, and are switched at random: between their steps,
 * and at every question to the stone. Verdicts are heard late, a rival commits, and the stone is killed.
 * Every read and verdict is compared with the model. GEMPOOL_TEST_SEEDS asks for more runs than the usual
 * four.
 */
#include "tests/db/interleaving.h"

#include <stdlib.h>

#include "db/core/exception.h"
#include "db/core/wait.h"
#include "db/transaction/records.h"
#include "fcgi-worker/scheduler/stacks.h"
#include "tests/support/gem_side.h"

enum {
    FIBERS = 12,
    COMMITS = 1500, /* that the gem sends in a run, at least */
    USUAL_SEEDS = 4,
    UNITS_PER_OBJECT = 8,
    PADDING = 1500, /* so that the records do not all fit in the smaller page cache */
    ID_ROOM = 1 << 16
};

struct fiber {
    struct pooled_stack *stack;
    bool runnable;
    int waits;
    struct transaction *real;
    struct model_transaction model;
    const struct record *lent;
    int64_t lent_value;
};

static uint64_t seed;
static struct gem_side gem;
static gem_session *rival;
static struct fiber fibers[FIBERS];
static struct fiber *running;
static uint64_t first_id; /* the units lie under ids from here on, and the clock after them */
static int64_t last_value;
static bool unanswered[COMMIT_ROOM];
static uint64_t new_ids[ID_ROOM];
static size_t new_id_count;

/* A run goes on until it has met each of these, and fails if that takes COMMIT_ROOM commits. */
static struct {
    int outcomes[OUTCOME_DEPENDENCY + 1];
    int setbacks[SETBACK_REFUSED + 1];
    int built_on_sent;
    int misses;
} met;

static int roll(int limit)
{
    return (int)test_random(&seed, (uint32_t)limit);
}

static struct key key_of_unit(int unit)
{
    static const uint8_t subkeys[UNITS_PER_OBJECT] = {10, 11, 12, 13, 14, 15, 16, 17};

    return (struct key){first_id + (uint64_t)unit / UNITS_PER_OBJECT, &subkeys[unit % UNITS_PER_OBJECT], 1};
}

/* Each commit that writes adds one to it, so it says which of them a view has. */
#define CLOCK key_of_unit(UNITS)

static bool suspend_fiber(struct wakeup *wakeup, enum wait_reason reason, int64_t deadline)
{
    struct fiber *fiber = running;

    (void)deadline;
    fiber->waits++;
    fiber->runnable = reason == WAIT_GIVING_WAY;
    wakeup->waiter = fiber;
    stack_suspend(fiber->stack);
    wakeup->waiter = NULL;
    return wakeup->woken;
}

static void make_runnable(struct fiber *fiber)
{
    fiber->runnable = true;
}

static void give_way(void)
{
    wait_for(&(struct wakeup){0}, WAIT_GIVING_WAY, NO_DEADLINE);
}

static void change(struct transaction *real, struct changes *changes, int unit)
{
    static const uint8_t padding[PADDING];

    if (changes->units == 0)
        records_add(real, CLOCK, ADDING(1));
    changes->units |= BIT(unit);
    if (unit >= FIRST_SUM) {
        changes->values[unit] += ++last_value;
        records_add(real, key_of_unit(unit), ADDING(last_value));
    } else if (roll(3) == 0) {
        changes->values[unit] = 0;
        records_delete(real, key_of_unit(unit));
    } else {
        changes->values[unit] = ++last_value;
        records_put_values(real, key_of_unit(unit),
                           (gem_value[]){gem_int(last_value), gem_bytes(padding, (size_t)roll(PADDING))}, 2);
    }
}

static void get(struct fiber *fiber, int unit)
{
    int64_t expected = model_get(&fiber->model, unit, true);
    int waits = fiber->waits;
    struct record *record = records_get(fiber->real, key_of_unit(unit), READ_ASSERTED);

    ck_assert_int_eq(record_sum(record), expected);
    met.misses += fiber->waits > waits;
    if (record != NULL && fiber->lent == NULL) {
        records_lend(fiber->real, record);
        fiber->lent = record;
        fiber->lent_value = expected;
    }
}

/* False if a refusal was heard in the middle, since the model cannot tell which of its steps came first. */
static bool seek(struct fiber *fiber)
{
    int object = roll(UNITS / UNITS_PER_OBJECT) * UNITS_PER_OBJECT;
    int from = object + roll(UNITS_PER_OBJECT);
    int to = object + roll(UNITS_PER_OBJECT);
    int refusals = model_refusals_heard();
    int expected = model_seek(&fiber->model, from, to);
    struct held_key end;
    struct held_key found;

    struct range range = {key_of_unit(from < to ? from : to),
                          key_hold_next(&end, key_of_unit(from < to ? to : from))};
    const struct record *record = records_seek(fiber->real, range, from > to, &found, READ_ASSERTED);
    if (fiber->model.through != 0 && model_refusals_heard() != refusals)
        return false;
    ck_assert_int_eq(record != NULL, expected >= 0);
    if (record != NULL) {
        ck_assert_int_eq(key_compare(found.key, key_of_unit(expected)), 0);
        ck_assert_int_eq(record_sum(record), model_get(&fiber->model, expected, false));
    }
    return true;
}

static void take_new_id(void)
{
    uint64_t id = session_new_id(gem.session);

    if (new_id_count < ID_ROOM)
        new_ids[new_id_count++] = id;
}

static void submit(struct fiber *fiber)
{
    while (!pipeline_has_room(gem.pipeline))
        give_way();

    uint64_t sequence = pipeline_submit(gem.pipeline, fiber->real);
    ck_assert(!model_is_doomed(&fiber->model));
    if (sequence == 0) {
        ck_assert(fiber->model.changes.units == 0 && fiber->model.dependency_count == 0);
        return;
    }
    met.built_on_sent +=
        model_commit(&fiber->model, sequence) == OUTCOME_ACCEPTED && fiber->model.dependency_count > 0;
    unanswered[sequence] = true;
}

/* Most are short, and run with few switches, as requests do. Some stay open while hundreds of others commit.
 */
static void take_steps(struct fiber *fiber)
{
    int patience = roll(40) == 0 ? 300 : roll(2);

    for (int steps = 1 + roll(5); steps > 0; steps--) {
        for (int pauses = roll(patience + 1); pauses > 0; pauses--)
            give_way();
        ck_assert_ptr_eq(transaction_for_reading(), fiber->real);

        int choice = roll(20);
        if (choice < 7)
            get(fiber, roll(UNITS));
        else if (choice < 17)
            change(fiber->real, &fiber->model.changes, roll(UNITS));
        else if (choice < 18)
            take_new_id();
        else if (!seek(fiber))
            return;
    }
    submit(fiber);
}

static void attempt(void *data)
{
    struct fiber *fiber = data;
    struct transaction *real = fiber->real;
    bool sees_sent = roll(4) != 0;
    int acknowledged = model_acknowledged();
    int waits = fiber->waits;
    uint64_t commit;

    fiber->model = (struct model_transaction){.serializable = roll(2) == 0};
    if (!pipeline_begin(gem.pipeline, real, fiber->model.serializable ? GEM_SERIALIZABLE : GEM_SNAPSHOT,
                        sees_sent, &gem.session->holdings))
        return;
    transaction_use(real);

    bool waited = fiber->waits > waits;
    int accepted = model_accepted();
    if (real->sent.sent != NULL) {
        fiber->model.after = real->view.own_sequence;
        fiber->model.through = gem.session->sequence;
    }
    fiber->model.view = (int)record_sum(view_get(&real->view, CLOCK, &commit));
    ck_assert_int_ge(fiber->model.view, acknowledged);
    ck_assert_int_le(fiber->model.view, accepted);

    /* One that did not wait for its view must see every commit that the gem had sent. */
    bool is_behind = fiber->model.through == 0 && model_has_sent_between(fiber->model.view, accepted);
    ck_assert(!is_behind || !sees_sent || waited);
    take_steps(fiber);
}

static bool has_met_everything(void)
{
    return met.outcomes[OUTCOME_CONFLICT] > 0 && met.outcomes[OUTCOME_DEPENDENCY] > 0 &&
           met.setbacks[SETBACK_LOST] > 0 && met.setbacks[SETBACK_REFUSED] > 0 && met.built_on_sent > 0 &&
           met.misses > 0;
}

static void run_fiber(void *data)
{
    struct fiber *fiber = data;

    while (gem.session->sequence < COMMITS || !has_met_everything()) {
        fiber->real = transaction_new(gem.session);
        fiber->lent = NULL;
        if (!escapable(gem.session, attempt, fiber)) {
            enum setback setback = fiber->real->setback;
            ck_assert(setback == SETBACK_REFUSED
                          ? model_is_doomed(&fiber->model)
                          : setback == SETBACK_LOST && transaction_is_lost(fiber->real));
            met.setbacks[setback]++;
        }
        if (fiber->lent != NULL)
            ck_assert_int_eq(record_sum(fiber->lent), fiber->lent_value);
        gem_side_end(fiber->real);
        if (roll(2) == 0)
            give_way();
    }
}

static bool hear_verdict(void)
{
    struct pipeline_event event;

    if (!pipeline_next_event(gem.pipeline, &event))
        return false;
    ck_assert(event.type == MESSAGE_VERDICT && unanswered[event.verdict.sequence]);
    ck_assert_int_eq(event.verdict.outcome, model_hear(event.verdict.sequence));
    unanswered[event.verdict.sequence] = false;
    met.outcomes[event.verdict.outcome]++;
    return true;
}

static void hear_verdicts(int most)
{
    int refusals = model_refusals_heard();

    while (most > 0 && hear_verdict())
        most--;
    while (model_refusals_heard() > refusals && !model_is_certain()) {
        pipeline_rest(gem.pipeline);
        ck_assert(link_await_event(gem.session->link) && hear_verdict());
    }
}

/* The model needs to know the order in which the stone takes commits, so the gem's go first. */
static void let_rival_commit(void)
{
    struct model_transaction model = {0};
    uint64_t commit;

    ck_assert(view_await_stone(gem.session));
    gem_use(rival);
    gem_abort();
    model.view = (int)record_sum(view_get(&transaction_current()->view, CLOCK, &commit));
    change(transaction_current(), &model.changes, roll(UNITS));
    ck_assert_int_eq(gem_commit(), model_commit(&model, 0) == OUTCOME_ACCEPTED);
    pipeline_rest(gem.pipeline);
}

static void replace_stone(void)
{
    pipeline_rest(gem.pipeline);
    test_kill_stone();
    ck_assert(pipeline_login(gem.pipeline));
    for (uint64_t each = 1; each <= gem.session->sequence; each++) {
        if (unanswered[each])
            model_recover(each, pipeline_landed(gem.pipeline, each));
        unanswered[each] = false;
    }
}

static bool resume_one(void)
{
    static const struct wait_scheduler waits = {suspend_fiber, make_runnable};

    for (int i = 0, first = roll(FIBERS); i < FIBERS; i++) {
        running = &fibers[(first + i) % FIBERS];
        if (running->stack == NULL || !running->runnable)
            continue;
        wait_set_running(&waits, NO_DEADLINE);
        if (!stack_resume(running->stack))
            running->stack = NULL;
        wait_set_running(NULL, 0);
        return true;
    }
    return false;
}

static bool any_fiber_left(void)
{
    bool any = false;

    for (int i = 0; i < FIBERS; i++)
        any |= fibers[i].stack != NULL;
    return any;
}

static void drive(void)
{
    for (uint64_t kill_at = COMMITS / 2; any_fiber_left();) {
        int choice = roll(100);
        if (gem.session->sequence >= kill_at) {
            replace_stone();
            kill_at += COMMITS;
        } else if (choice == 0 && roll(2) == 0) {
            let_rival_commit();
        } else if (choice < 6) {
            hear_verdicts(roll(40));
        } else if (choice < 12 || !resume_one()) {
            pipeline_rest(gem.pipeline);
            ck_assert(link_receive(gem.session->link));
        }
    }
    for (uint64_t each = 1; each <= gem.session->sequence; each++) {
        for (pipeline_rest(gem.pipeline); unanswered[each]; hear_verdicts(1))
            ck_assert(link_await_event(gem.session->link));
    }
}

static int compare_ids(const void *one, const void *other)
{
    return (*(const uint64_t *)one > *(const uint64_t *)other) -
           (*(const uint64_t *)one < *(const uint64_t *)other);
}

static void check_the_end(void)
{
    struct model_transaction last = {.view = model_accepted()};

    test_login(GEM_SNAPSHOT);
    for (int unit = 0; unit < UNITS; unit++)
        ck_assert_int_eq(record_sum(records_get(transaction_current(), key_of_unit(unit), READ_ASSERTED)),
                         model_get(&last, unit, true));
    qsort(new_ids, new_id_count, sizeof *new_ids, compare_ids);
    for (size_t i = 1; i < new_id_count; i++)
        ck_assert_uint_ne(new_ids[i - 1], new_ids[i]);

    /* With every transaction over and a view past every commit, nothing is left. */
    gem_side_end(gem_side_begin(gem, GEM_SNAPSHOT, true));
    ck_assert_uint_eq(space_total(gem.session->space), 0);
}

static void ignore_channel(void *data, struct channel *channel)
{
    (void)data;
    (void)channel;
}

START_TEST(interleaved_transactions_behave_as_the_model_does)
{
    struct stack_pool *stacks = stack_pool_new(test_context(), loop_new(test_context()), 1 << 20);

    seed = (uint64_t)_i;
    test_stone_settings(_i % 4 < 2 ? "page-cache-size = 16K\n" : "");
    rival = test_login(GEM_SNAPSHOT);
    first_id = session_new_id(rival);
    gem = gem_side_new(_i % 2 == 0);
    gem.session->link->on_channel = ignore_channel;
    gem_use(gem.session);
    for (int i = 0; i < FIBERS; i++)
        fibers[i] = (struct fiber){.stack = stack_pool_take(stacks, run_fiber, &fibers[i]), .runnable = true};

    drive();
    check_the_end();
    ck_assert_int_gt(met.outcomes[OUTCOME_ACCEPTED], COMMITS / 4);
}
END_TEST

Suite *test_suite(void)
{
    Suite *suite = suite_create("db/interleaving");
    const char *seeds = getenv("GEMPOOL_TEST_SEEDS");

    tcase_add_loop_test(test_case(suite, "interleaving"), interleaved_transactions_behave_as_the_model_does,
                        0, seeds != NULL ? (int)strtol(seeds, NULL, 10) : USUAL_SEEDS);
    return suite;
}
