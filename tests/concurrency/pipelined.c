/*
 * The random test again, with every kind of object, but its sessions are transactions open at once in one
 * gem's session. Commits that are sure to pass stay unanswered, so later transactions build on them.
 */
#include <stdlib.h>

#include "db/core/exception.h"
#include "tests/concurrency/moves.h"
#include "tests/support/gem_side.h"

enum {
    STEPS = 5000,
    USUAL_SEEDS = 2
};

static struct gem_side gem;
static struct transaction *transactions[SESSIONS];
static uint64_t last_unanswered;

/* So that a run which never met something cannot pass. */
static struct {
    int built_on_sent;
    int refused;
} met;

static void await_all(void)
{
    if (last_unanswered != 0)
        ck_assert_int_eq(gem_side_await(gem, last_unanswered), OUTCOME_ACCEPTED);
    last_unanswered = 0;
}

/* Either way it sees every commit so far: over its view, or in it. */
static struct transaction *begin(struct session *session)
{
    bool sees_sent = roll(8) != 0;

    if (!sees_sent)
        await_all();
    session->isolation = (gem_isolation)roll(2);
    model_start(session, true);
    return gem_side_begin(gem, session->isolation, sees_sent);
}

static void commit(const struct session *session, struct transaction *transaction)
{
    struct session judged = *session;
    bool built_on_sent = transaction->sent.has_read;
    uint64_t conflicts = 0;

    /* Reads are checked if any was of a sent commit, and otherwise only if it is serializable and writes. */
    if (built_on_sent || model_writes(session) == 0)
        judged.isolation = built_on_sent ? GEM_SERIALIZABLE : GEM_SNAPSHOT;

    struct forecast forecast = model_forecast(&judged);
    for (gem_conflict_kind kind = GEM_WRITE_WRITE; kind <= GEM_RC_WRITE_WRITE; kind++)
        conflicts |= forecast.of_kind[kind];

    bool is_sure = conflicts == 0 && !forecast.may_depend;
    if (!is_sure)
        await_all();

    uint64_t sequence = gem_side_submit(gem, transaction);
    bool accepted = is_sure || sequence == 0 || gem_side_await(gem, sequence) == OUTCOME_ACCEPTED;
    if (is_sure && sequence != 0)
        last_unanswered = sequence;
    ck_assert(!accepted || conflicts == 0);
    met.refused += !accepted;
    met.built_on_sent += accepted && built_on_sent;
    if (accepted)
        model_commit(session);
    ck_assert(!model_has_duplicate(&model.world));
}

static void move(void *data)
{
    if (roll(3) == 0)
        move_read(data);
    else
        move_change(data);
}

static void step(int number)
{
    struct session *session = &model.sessions[number];
    struct transaction *transaction = transactions[number] != NULL ? transactions[number] : begin(session);

    transaction_use(transaction);
    transactions[number] = NULL;
    if (!escapable(gem.session, move, session)) {
        /* It came to an element that a sent commit appended, whose key only the stone knows. */
        ck_assert_int_eq(transaction->setback, SETBACK_STALE);
        gem_side_end(transaction);
    } else if (roll(3) == 0) {
        commit(session, transaction);
    } else {
        transactions[number] = transaction;
    }
}

START_TEST(a_gems_open_transactions_behave_as_the_model_does)
{
    test_login(GEM_SNAPSHOT);
    moves_begin((uint64_t)_i);
    gem = gem_side_new(true);
    for (int i = 0; i < STEPS; i++)
        step(roll(SESSIONS));
    await_all();

    test_login(GEM_SNAPSHOT);
    move_read_everything(&(struct session){.base = model.world});
    ck_assert_int_gt(model.commits, STEPS / 10);
    ck_assert(met.built_on_sent > 0 && met.refused > 0);
}
END_TEST

Suite *test_suite(void)
{
    Suite *suite = suite_create("concurrency/pipelined");
    const char *seeds = getenv("GEMPOOL_TEST_SEEDS");

    tcase_add_loop_test(test_case(suite, "pipelined"), a_gems_open_transactions_behave_as_the_model_does, 0,
                        seeds != NULL ? (int)strtol(seeds, NULL, 10) : USUAL_SEEDS);
    return suite;
}
