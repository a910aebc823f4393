/*
 * Sessions take random steps, and every read, lock, verdict and list of conflicts is compared with the model.
 * GEMPOOL_TEST_SEEDS asks for more runs than the usual four.
 */
#include <stdlib.h>

#include "tests/concurrency/moves.h"
#include "tests/support/objects.h"

enum {
    STEPS = 8000,
    USUAL_SEEDS = 4
};

/* So that a run which never met something cannot pass. */
static struct {
    int conflicts[GEM_RC_WRITE_WRITE + 1];
    int locks[GEM_DENIED + 1];
    int certain;
    int uncertain;
} met;

static int number_of(gem_object *object)
{
    int number = 0;

    while (number < OBJECTS && objects[number] != object)
        number++;
    /* An index that has been dropped no longer knows its collection. */
    if (number == OBJECTS)
        ck_assert_int_eq(gem_kind_of(object), GEM_INDEX);
    return number < OBJECTS ? number : STAFF;
}

/* Compares the conflict dictionary with the forecast. Returns whether the transaction is beyond saving. */
static bool check_verdict(struct forecast forecast, bool succeeded)
{
    uint64_t found[GEM_RC_WRITE_WRITE + 1] = {0};
    uint64_t all = 0;

    ck_assert_int_eq(succeeded, gem_conflict_count() == 0);
    for (size_t i = 0; i < gem_conflict_count(); i++) {
        found[gem_conflict_kind_at(i)] |= BIT(number_of(gem_conflict_object_at(i)));
        all |= BIT(number_of(gem_conflict_object_at(i)));
        met.conflicts[gem_conflict_kind_at(i)]++;
    }

    /* What is both read and written, or read by upkeep too, is listed under one kind alone. */
    uint64_t read = found[GEM_READ_WRITE] | found[GEM_WRITE_DEPENDENCY];
    uint64_t must = forecast.of_kind[GEM_READ_WRITE] | forecast.of_kind[GEM_WRITE_DEPENDENCY];
    uint64_t may = must | (forecast.may_depend ? BITS(0, ARRAY) | BIT(STAFF) : 0);
    ck_assert_uint_eq(must & ~all, 0);
    ck_assert_uint_eq(read & ~may, 0);
    ck_assert_uint_eq(found[GEM_WRITE_WRITE], forecast.of_kind[GEM_WRITE_WRITE]);
    ck_assert_uint_eq(found[GEM_RC_WRITE_WRITE], forecast.of_kind[GEM_RC_WRITE_WRITE]);
    ck_assert_uint_eq(found[GEM_WRITE_READ_LOCK], forecast.of_kind[GEM_WRITE_READ_LOCK]);
    ck_assert_uint_eq(found[GEM_WRITE_WRITE_LOCK], forecast.of_kind[GEM_WRITE_WRITE_LOCK]);
    *(forecast.may_depend && !forecast.for_good ? &met.uncertain : &met.certain) += 1;
    return forecast.for_good || read != 0;
}

/* A transaction that writes nothing answers only for its strong reads, and a dirty lock counts as one. */
static struct forecast forecast_commit(const struct session *session)
{
    struct session asked = *session;

    for (int object = 0; object < OBJECTS; object++) {
        if (session->locks[object] != GEM_NO_LOCK)
            asked.strong |= model_units_of(object) & model_changed(session);
    }
    if (model_writes(session) == 0) {
        asked.isolation = GEM_SNAPSHOT;
        asked.near = asked.strong != 0 ? session->near : 0;
    }
    return model_forecast(&asked);
}

static void abort_all(struct session *session)
{
    gem_abort_all();
    model_release(session, false);
    model_start(session, session->mode == GEM_AUTOMATIC);
}

static void commit_all(struct session *session)
{
    struct forecast forecast = forecast_commit(session);
    bool succeeded = session->level > 1 ? gem_commit_all() : gem_commit();

    check_verdict(forecast, succeeded);
    if (succeeded) {
        model_commit(session);
        ck_assert(!model_has_duplicate(&model.world));
        model_release(session, true);
        model_start(session, session->mode == GEM_AUTOMATIC);
    } else {
        move_read_everything(session);
        abort_all(session);
    }
}

static void carry_on(struct session *session)
{
    struct forecast forecast = model_forecast(session);

    if (check_verdict(forecast, gem_continue())) {
        ck_assert(!gem_commit());
        abort_all(session);
    } else {
        model_take_view(session);
    }
}

static void end_level(struct session *session, bool keeps)
{
    if (keeps) {
        ck_assert(gem_commit());
    } else {
        gem_abort();
        session->effect_count = session->level_starts[session->level];
    }
    session->level--;
}

static void change_mode(struct session *session)
{
    session->mode = roll(2) == 0 ? GEM_AUTOMATIC : (gem_mode)roll(3);
    session->isolation = (gem_isolation)roll(2);
    gem_set_mode(session->mode);
    gem_set_option(GEM_OPTION_ISOLATION, session->isolation);
    model_release(session, false);
    model_start(session, session->mode == GEM_AUTOMATIC);
}

static void lock(struct session *session, int object, gem_lock_kind kind)
{
    gem_lock_kind others = model_others_lock(session, object);
    gem_lock_result expected =
        (model_changed(session) & model_units_of(object)) != 0 ? GEM_DIRTY : GEM_GRANTED;

    if (others == GEM_WRITE_LOCK || (others == GEM_READ_LOCK && kind == GEM_WRITE_LOCK))
        expected = GEM_DENIED;
    ck_assert_int_eq(gem_lock(objects[object], kind), expected);
    met.locks[expected]++;
    if (expected != GEM_DENIED) {
        session->locks[object] = kind > session->locks[object] ? kind : session->locks[object];
        session->releases[object] = (gem_release)roll(3);
        gem_set_release(objects[object], session->releases[object]);
    }
}

static void lock_or_unlock(struct session *session)
{
    int object = roll(OBJECTS);
    gem_lock_kind others = model_others_lock(session, object);

    ck_assert_int_eq(gem_own_lock(objects[object]), session->locks[object]);
    ck_assert_int_eq(gem_any_lock(objects[object]),
                     others > session->locks[object] ? others : session->locks[object]);
    if (roll(2) == 0) {
        lock(session, object, roll(2) == 0 ? GEM_READ_LOCK : GEM_WRITE_LOCK);
    } else {
        gem_unlock_all();
        memset(session->locks, 0, sizeof session->locks);
    }
}

static void step_inside(struct session *session, int choice)
{
    bool nested = session->level > 1;

    if (choice < 4 && session->level < GEM_LEVEL_LIMIT) {
        gem_begin_nested();
        session->level_starts[++session->level] = session->effect_count;
    } else if (choice < 16 && nested) {
        end_level(session, choice % 2 == 0);
    } else if (choice < 9) {
        carry_on(session);
    } else if (choice < 11) {
        struct forecast forecast = forecast_commit(session);
        check_verdict(forecast, gem_check_conflicts() == 0);
    } else if (choice == 16) {
        int object = roll(OBJECTS);
        gem_read_strongly(objects[object]);
        session->strong |= model_units_of(object);
    } else if (choice == 17) {
        abort_all(session);
    } else {
        commit_all(session);
    }
}

static void step(struct session *session)
{
    int choice = roll(100);

    gem_use(session->real);
    ck_assert_int_eq(gem_transaction_level(), session->level);
    if (session->level < 0)
        model_take_view(session);
    if (choice < 30 && session->level > 0) {
        step_inside(session, choice);
    } else if (choice < 30) {
        gem_begin();
        model_start(session, true);
    } else if (choice < 31) {
        change_mode(session);
    } else if (choice < 38) {
        lock_or_unlock(session);
    } else if (choice < 55 || session->level < 0) {
        move_read(session);
    } else {
        move_change(session);
    }
}

START_TEST(sessions_behave_as_the_model_does)
{
    /* With two blocks, nearly every read evicts one. */
    test_stone_settings(_i % 2 == 0 ? "page-cache-size = 16K\n" : "");
    test_login(GEM_SNAPSHOT);
    moves_begin((uint64_t)_i);
    for (int i = 0; i < SESSIONS; i++) {
        model.sessions[i].real = test_login(GEM_SNAPSHOT);
        gem_set_option(GEM_OPTION_SHARED_MEMORY, i % 2);
        change_mode(&model.sessions[i]);
    }
    for (int i = 0; i < STEPS; i++)
        step(&model.sessions[roll(SESSIONS)]);

    test_login(GEM_SNAPSHOT);
    move_read_everything(&(struct session){.base = model.world});
    for (gem_conflict_kind kind = GEM_WRITE_WRITE; kind <= GEM_RC_WRITE_WRITE; kind++)
        ck_assert_msg(met.conflicts[kind] > 0, "no %s conflict was met", gem_conflict_name(kind));
    ck_assert(met.locks[GEM_GRANTED] > 0 && met.locks[GEM_DIRTY] > 0 && met.locks[GEM_DENIED] > 0);
    ck_assert_int_gt(met.certain, 3L * met.uncertain);
    ck_assert_int_gt(model.commits, STEPS / 50);
}

Suite *test_suite(void)
{
    Suite *suite = suite_create("concurrency/random");
    const char *seeds = getenv("GEMPOOL_TEST_SEEDS");

    tcase_add_loop_test(test_case(suite, "random"), sessions_behave_as_the_model_does, 0,
                        seeds != NULL ? (int)strtol(seeds, NULL, 10) : USUAL_SEEDS);
    return suite;
}
