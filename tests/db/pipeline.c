/* Several transactions open at once in a gem's session: the worked examples of db/session/README.md. */
#include "db/core/exception.h"
#include "tests/support/gem_side.h"

static gem_session *rival;
static struct gem_side gem;
static gem_object *x;
static gem_object *y;
static gem_object *z;

static int64_t get(gem_object *box)
{
    return gem_get_int(box, "value");
}

static void set_up(void)
{
    rival = test_login(GEM_SNAPSHOT);
    x = test_publish("x", test_box(0));
    y = test_publish("y", test_box(0));
    z = test_publish("z", test_box(0));
    gem = gem_side_new(true);

    /* A miss would send what is queued, and these tests say when that happens. */
    struct transaction *warming = gem_side_begin(gem, GEM_SNAPSHOT, false);
    ck_assert_int_eq(get(x) + get(y) + get(z), 0);
    gem_set(x, "value", 0);
    gem_set(y, "value", 0);
    gem_set(z, "value", 0);
    gem_side_end(warming);
}

static uint64_t send_value(gem_object *box, int64_t value)
{
    struct transaction *transaction = gem_side_begin(gem, GEM_SNAPSHOT, true);

    gem_set(box, "value", value);
    return gem_side_submit(gem, transaction);
}

static void rival_sets(gem_object *box, int64_t value)
{
    gem_use(rival);
    gem_abort();
    gem_set(box, "value", value);
    test_commit();
}

MISUSE(read_y, get(y))
MISUSE(submit, pipeline_submit(gem.pipeline, transaction_current()))

static void assert_set_back(struct transaction *transaction, gem_callback *body, enum setback setback)
{
    transaction_use(transaction);
    ck_assert(!escapable(gem.session, body, NULL));
    ck_assert_int_eq(transaction->setback, setback);
    gem_side_end(transaction);
}

START_TEST(a_transaction_sees_the_commits_sent_before_it_began_and_no_others)
{
    set_up();
    send_value(x, 1);

    struct transaction *early = gem_side_begin(gem, GEM_SNAPSHOT, true);
    struct transaction *plain = gem_side_begin(gem, GEM_SNAPSHOT, false);
    send_value(x, 2);
    uint64_t last = send_value(y, 2);
    struct transaction *late = gem_side_begin(gem, GEM_SNAPSHOT, true);
    ck_assert_int_eq(gem_side_await(gem, last), OUTCOME_ACCEPTED);
    ck_assert_int_eq(gem_side_await(gem, send_value(x, 3)), OUTCOME_ACCEPTED);

    transaction_use(late);
    ck_assert(get(x) == 2 && get(y) == 2);
    gem_side_end(late);
    transaction_use(early);
    ck_assert(get(x) == 1 && get(y) == 0);
    transaction_use(plain);
    ck_assert(get(x) == 0 && get(y) == 0);
}
END_TEST

START_TEST(an_own_commit_sent_after_it_began_conflicts_like_any_other)
{
    set_up();
    send_value(x, 1);

    struct transaction *early = gem_side_begin(gem, GEM_SNAPSHOT, true);
    gem_set(x, "value", get(x) + 10);
    send_value(_i == 0 ? x : y, 2);
    ck_assert_int_eq(gem_side_await(gem, gem_side_submit(gem, early)),
                     _i == 0 ? OUTCOME_CONFLICT : OUTCOME_ACCEPTED);
}
END_TEST

START_TEST(a_commit_may_build_on_one_that_the_stone_has_long_forgotten)
{
    set_up();
    send_value(x, 1);

    struct transaction *slow = gem_side_begin(gem, GEM_SNAPSHOT, true);
    gem_set(y, "value", get(x));
    for (int i = 1; i <= 2 * COMMIT_WINDOW; i++) {
        uint64_t sequence = send_value(z, i);
        if (i % 128 == 0)
            ck_assert_int_eq(gem_side_await(gem, sequence), OUTCOME_ACCEPTED);
    }
    ck_assert_int_eq(gem_side_await(gem, gem_side_submit(gem, slow)), OUTCOME_ACCEPTED);
}
END_TEST

START_TEST(a_refusal_dooms_only_those_who_read_from_it)
{
    set_up();
    struct transaction *loser = gem_side_begin(gem, GEM_SNAPSHOT, true);
    gem_set(x, "value", 1);
    rival_sets(x, 5);
    /* This view's first use is here, in case that asks the stone. */
    struct transaction *warming = gem_side_begin(gem, GEM_SNAPSHOT, false);
    ck_assert_int_eq(get(x) + get(y) + get(z), 5);
    gem_side_end(warming);
    uint64_t refused = gem_side_submit(gem, loser);

    struct transaction *copier = gem_side_begin(gem, GEM_SNAPSHOT, true);
    gem_set(z, "value", get(x));
    gem_side_submit(gem, copier);
    struct transaction *reader = gem_side_begin(gem, GEM_SNAPSHOT, true);
    ck_assert_int_eq(get(x), 1);
    struct transaction *reader_of_copy = gem_side_begin(gem, GEM_SNAPSHOT, true);
    ck_assert_int_eq(get(z), 1);
    struct transaction *bystander = gem_side_begin(gem, GEM_SNAPSHOT, true);

    ck_assert_int_eq(gem_side_await(gem, refused), OUTCOME_CONFLICT);
    assert_set_back(reader, read_y, SETBACK_REFUSED);
    assert_set_back(reader_of_copy, submit, SETBACK_REFUSED);
    transaction_use(bystander);
    ck_assert(get(x) == 5 && get(z) == 0);
    gem_set(x, "value", 6);
    ck_assert_int_eq(gem_side_await(gem, gem_side_submit(gem, bystander)), OUTCOME_ACCEPTED);
}
END_TEST

START_TEST(snapshot_isolation_checks_reads_only_if_one_was_of_a_sent_commit)
{
    set_up();
    send_value(x, 1);

    struct transaction *slow = gem_side_begin(gem, GEM_SNAPSHOT, true);
    ck_assert_ptr_nonnull(slow->sent.sent);
    gem_set(z, "value", get(y) + (_i == 0 ? 0 : get(x)));
    ck_assert_int_eq(gem_side_await(gem, send_value(y, 2)), OUTCOME_ACCEPTED);
    ck_assert_int_eq(gem_side_await(gem, gem_side_submit(gem, slow)),
                     _i == 0 ? OUTCOME_ACCEPTED : OUTCOME_CONFLICT);
}
END_TEST

MISUSE(take_first, gem_queue_take(gem_get_object(gem_root(), "queue")))

START_TEST(an_element_that_a_sent_commit_appended_is_not_taken_until_the_view_has_it)
{
    set_up();
    gem_use(rival);
    gem_object *queue = test_publish("queue", gem_new_queue());
    struct transaction *adder = gem_side_begin(gem, GEM_SNAPSHOT, true);
    gem_add(queue, "first");
    gem_side_submit(gem, adder);

    /* Both number their first append 1. */
    struct transaction *taker = gem_side_begin(gem, GEM_SNAPSHOT, true);
    gem_add(queue, "second");
    assert_set_back(taker, take_first, SETBACK_STALE);
    pipeline_await_refusals(gem.pipeline);
    gem_side_begin(gem, GEM_SNAPSHOT, true);
    ck_assert_str_eq(gem_as_string(gem_queue_take(queue)), "first");
}
END_TEST

MISUSE(take_timestamp, gem_timestamp())

START_TEST(a_long_transaction_that_read_no_sent_commit_needs_no_rerun_for_a_timestamp)
{
    set_up();
    send_value(x, 1);

    struct transaction *builder = gem_side_begin(gem, GEM_SNAPSHOT, true);
    ck_assert_int_eq(get(x), 1);
    struct transaction *slow = gem_side_begin(gem, GEM_SNAPSHOT, true);
    pipeline_await_refusals(gem.pipeline);
    gem_side_end(gem_side_begin(gem, GEM_SNAPSHOT, true));
    assert_set_back(builder, take_timestamp, SETBACK_STALE);

    /* From the timestamp on it has only its view, so a write over the commit that it no longer sees
     * conflicts. */
    transaction_use(slow);
    ck_assert_int_gt(gem_timestamp(), 0);
    ck_assert_int_eq(get(x), 0);
    gem_set(x, "value", 2);
    ck_assert_int_eq(gem_side_await(gem, gem_side_submit(gem, slow)), OUTCOME_CONFLICT);
}
END_TEST

START_TEST(the_pin_keeps_the_oldest_view_of_any_unanswered_commit)
{
    set_up();
    struct transaction *slow = gem_side_begin(gem, GEM_SNAPSHOT, false);
    uint64_t view = slow->view.commit;
    gem_set(x, "value", 1);
    rival_sets(z, 1);
    send_value(y, 1);
    uint64_t last = gem_side_submit(gem, slow);

    pipeline_rest(gem.pipeline);
    ck_assert_uint_eq(atomic_load(&gem.session->link->pin->oldest), view);
    ck_assert_int_eq(gem_side_await(gem, last), OUTCOME_ACCEPTED);
    pipeline_rest(gem.pipeline);
    ck_assert_uint_eq(atomic_load(&gem.session->link->pin->oldest), UNPINNED);
}
END_TEST

START_TEST(a_transaction_of_an_earlier_login_is_lost_and_harms_no_later_one)
{
    set_up();
    send_value(x, 1);

    struct transaction *reader = gem_side_begin(gem, GEM_SNAPSHOT, true);
    const char *class_name = gem_class_of(x);
    struct transaction *writer = gem_side_begin(gem, GEM_SNAPSHOT, true);
    gem_set(y, "value", 1);
    test_kill_stone();
    ck_assert(pipeline_login(gem.pipeline));

    struct transaction *fresh = gem_side_begin(gem, GEM_SNAPSHOT, true);
    ck_assert_str_eq(class_name, "Box");
    assert_set_back(reader, read_y, SETBACK_LOST);
    assert_set_back(writer, submit, SETBACK_LOST);
    transaction_use(fresh);
    ck_assert_int_eq(get(x), 0);
    gem_set(x, "value", 2);
    ck_assert_int_eq(gem_side_await(gem, gem_side_submit(gem, fresh)), OUTCOME_ACCEPTED);
}
END_TEST

static void look_back_beside_another(void *other)
{
    struct transaction *looking = transaction_current();

    ck_assert_int_eq(get(x), 0);
    transaction_use(other);
    ck_assert_int_eq(get(x), 1);
    gem_set(y, "value", 1);
    transaction_use(looking);
    gem_use(rival);
    gem_use(gem.session);
    ck_assert(get(x) == 0 && get(y) == 0);
}

START_TEST(a_look_at_the_past_is_a_transaction_beside_the_others)
{
    test_stone_settings("retention = 1h\n");
    set_up();
    gem_use(rival);
    int64_t before = gem_timestamp();
    rival_sets(x, 1);

    struct transaction *other = gem_side_begin(gem, GEM_SNAPSHOT, false);
    struct transaction *outer = gem_side_begin(gem, GEM_SNAPSHOT, false);
    gem_set(z, "value", 7);
    gem_as_of(before, look_back_beside_another, other);
    ck_assert_ptr_eq(transaction_current(), outer);
    ck_assert(get(x) == 1 && get(z) == 7);
    ck_assert_int_eq(gem_side_await(gem, gem_side_submit(gem, other)), OUTCOME_ACCEPTED);
}
END_TEST

Suite *test_suite(void)
{
    Suite *suite = suite_create("db/pipeline");
    TCase *tests = test_case(suite, "pipeline");

    tcase_add_test(tests, a_transaction_sees_the_commits_sent_before_it_began_and_no_others);
    tcase_add_loop_test(tests, an_own_commit_sent_after_it_began_conflicts_like_any_other, 0, 2);
    tcase_add_test(tests, a_commit_may_build_on_one_that_the_stone_has_long_forgotten);
    tcase_add_test(tests, a_refusal_dooms_only_those_who_read_from_it);
    tcase_add_loop_test(tests, snapshot_isolation_checks_reads_only_if_one_was_of_a_sent_commit, 0, 2);
    tcase_add_test(tests, an_element_that_a_sent_commit_appended_is_not_taken_until_the_view_has_it);
    tcase_add_test(tests, a_long_transaction_that_read_no_sent_commit_needs_no_rerun_for_a_timestamp);
    tcase_add_test(tests, the_pin_keeps_the_oldest_view_of_any_unanswered_commit);
    tcase_add_test(tests, a_transaction_of_an_earlier_login_is_lost_and_harms_no_later_one);
    tcase_add_test(tests, a_look_at_the_past_is_a_transaction_beside_the_others);
    return suite;
}
