/* Views, commits and the cache, with several sessions on one stone. */
#include <signal.h>
#include <unistd.h>

#include "db/session/probe.h"
#include "db/transaction/transaction.h"
#include "tests/support/objects.h"

/* Most tests run twice: through shared memory, and through the socket alone. */
static gem_session *log_in(gem_isolation isolation, int shared_memory)
{
    gem_session *session = test_login(isolation);

    gem_set_option(GEM_OPTION_SHARED_MEMORY, shared_memory);
    gem_abort();
    return session;
}

START_TEST(a_view_is_a_snapshot_until_the_transaction_ends)
{
    gem_session *writer = log_in(GEM_SNAPSHOT, _i);
    gem_object *box = test_publish("box", test_box(1));
    gem_session *reader = log_in(GEM_SNAPSHOT, _i);

    gem_use(writer);
    gem_set(box, "value", 2);
    test_publish("other", test_box(0));
    gem_use(reader);
    ck_assert_int_eq(gem_get_int(box, "value"), 1);
    ck_assert(!gem_has(gem_root(), "other"));
    ck_assert_int_eq(gem_size(gem_root()), 1);
    gem_abort();
    ck_assert_int_eq(gem_get_int(box, "value"), 2);
    ck_assert(gem_has(gem_root(), "other"));
    ck_assert_int_eq(gem_size(gem_root()), 2);
}

MISUSE(write_to_root, gem_set(gem_root(), "a", 1))

START_TEST(the_first_committer_wins_and_the_loser_keeps_its_view)
{
    gem_session *first = log_in(GEM_SNAPSHOT, _i);
    gem_object *box = test_publish("box", test_box(1));
    gem_session *second = log_in(GEM_SNAPSHOT, _i);

    gem_set(box, "value", 20);
    gem_set(gem_root(), "loser", 1);
    gem_use(first);
    gem_set(box, "value", 10);
    test_publish("winner", test_box(0));

    gem_use(second);
    ck_assert(!gem_commit());
    ck_assert(!gem_commit());
    ck_assert_int_eq(gem_get_int(box, "value"), 20);
    ck_assert(!gem_has(gem_root(), "winner"));
    test_raises(write_to_root, NULL, GEM_USAGE_ERROR, "refused");
    gem_abort();
    ck_assert_int_eq(gem_get_int(box, "value"), 10);
    ck_assert(!gem_has(gem_root(), "loser"));
}

static bool both_commit(gem_object *object, gem_value first_key, gem_value second_key)
{
    gem_session *first = test_login(GEM_SNAPSHOT);
    gem_session *second = test_login(GEM_SNAPSHOT);

    gem_set(object, second_key, 2);
    gem_use(first);
    gem_set(object, first_key, 1);
    test_commit();
    gem_use(second);
    return gem_commit();
}

START_TEST(objects_and_arrays_conflict_whole_and_dicts_by_key)
{
    test_login(GEM_SNAPSHOT);
    gem_object *array = gem_new_array();
    gem_add(array, 0);
    gem_add(array, 0);
    test_publish("array", array);
    gem_object *box = test_publish("box", test_box(0));
    gem_object *dict = test_publish("dict", gem_new_dict());

    ck_assert(!both_commit(box, gem_string("a"), gem_string("b")));
    ck_assert(!both_commit(array, gem_int(0), gem_int(1)));
    ck_assert(both_commit(dict, gem_int(7), gem_string("7")));
    ck_assert(!both_commit(dict, gem_int(8), gem_int(8)));
    gem_abort();
    ck_assert_int_eq(gem_size(dict), 3);
}

static gem_object *publish_boxes(int count)
{
    gem_object *boxes = gem_new_dict();

    for (int i = 0; i < count; i++)
        gem_set(boxes, i, test_box(1));
    return test_publish("boxes", boxes);
}

static int64_t sum_boxes(gem_object *boxes)
{
    int64_t sum = 0;

    for (gem_cursor *each = gem_scan(boxes); gem_next(each);)
        sum += gem_get_int(gem_as_object(gem_cursor_value(each)), "value");
    return sum;
}

START_TEST(a_warm_cache_follows_commits_with_no_round_trip)
{
    gem_session *writer = test_login(GEM_SNAPSHOT);
    gem_object *boxes = publish_boxes(500);
    gem_session *reader = test_login(GEM_SERIALIZABLE);
    pid_t stone = test_stone_pid();

    ck_assert_int_eq(sum_boxes(boxes), 500);
    ck_assert(!gem_has(boxes, "absent"));
    gem_use(writer);
    gem_set(gem_get_object(boxes, 3), "value", 101);
    gem_remove(boxes, 4);
    gem_set(boxes, 1000, gem_get_object(boxes, 3));
    test_commit();

    /* A question to the frozen stone would raise. */
    gem_use(reader);
    reader->link->timeout_ms = 100;
    kill(stone, SIGSTOP);
    gem_abort();
    ck_assert_int_eq(sum_boxes(boxes), 498 + 2 * 101);
    ck_assert(!gem_has(boxes, "absent"));
    test_commit();
    kill(stone, SIGCONT);
}

START_TEST(a_read_set_past_its_bound_still_finds_conflicts)
{
    gem_session *writer = test_login(GEM_SNAPSHOT);
    gem_object *dict = test_publish("dict", gem_new_dict());
    gem_session *reader = test_login(GEM_SERIALIZABLE);

    ck_assert(!gem_next(gem_scan_where(gem_scan(dict), GEM_FROM, "")));
    for (int i = 0; i < 10000; i++)
        ck_assert(!gem_has(dict, gem_format("%1000d", i)));
    ck_assert_uint_lt(transaction_of(reader)->reads.footprint.operations.size, (size_t)10000 * 1000);
    gem_set(gem_root(), "done", 1);
    gem_use(writer);
    gem_set(dict, "new", 1);
    test_commit();
    gem_use(reader);
    ck_assert(!gem_commit());
}

MISUSE(commit_now, gem_commit())

START_TEST(losing_the_stone_loses_the_transaction_and_nothing_else)
{
    log_in(GEM_SNAPSHOT, _i);
    gem_object *box = test_publish("box", test_box(1));
    gem_object *unborn = test_box(0);

    gem_set(box, "value", 2);
    test_kill_stone();
    test_raises(commit_now, NULL, GEM_VIEW_LOST, "nothing of it was committed");
    test_raises(write_to_root, NULL, GEM_VIEW_LOST, "nothing of it was committed");
    gem_abort();
    ck_assert_int_eq(gem_get_int(box, "value"), 1);
    ck_assert_uint_gt(gem_id(test_box(0)), gem_id(unborn));
}

START_TEST(invariant_3_a_new_stone_voids_the_old_commit_numbers)
{
    gem_session *idle = test_login(GEM_SNAPSHOT);

    test_publish("box", test_box(1));
    test_kill_stone();
    /* Without a look at the socket, as a busy gem would take its view. */
    ck_assert(!view_take(&transaction_of(idle)->view));
}

struct tally {
    gem_object *box;
    int acknowledged;
};

static void count_one(void *data)
{
    struct tally *tally = data;

    gem_abort();
    gem_set(tally->box, "value", gem_get_int(tally->box, "value") + 1);
    tally->acknowledged += gem_commit();
}

/* Counts in a box of its own until told to stop, and checks the count against its acknowledgements. */
static void count_until_stopped(int number)
{
    test_login(GEM_SNAPSHOT);

    struct tally tally = {gem_get_object(gem_get_object(gem_root(), "boxes"), number), 1};
    for (bool stopped = false; !stopped;) {
        const gem_exception *exception = gem_guard(count_one, NULL, &tally);
        if (exception != NULL)
            ck_assert_str_eq(gem_exception_class(exception), GEM_VIEW_LOST);
        stopped = access(test_format("%s/stop", test_folder()), F_OK) == 0;
    }
    gem_abort();
    ck_assert_int_eq(gem_get_int(tally.box, "value"), tally.acknowledged);
}

static int64_t newest_commit(void)
{
    struct stone_facts facts;

    return stone_probe(test_repository()->path, &facts) ? facts.newest : 0;
}

START_TEST(invariants_2_and_4_a_commit_returns_true_exactly_when_it_landed)
{
    pid_t children[3];

    test_login(GEM_SNAPSHOT);
    gem_object *boxes = publish_boxes(3);
    for (int i = 0; i < 3; i++)
        children[i] = test_fork(count_until_stopped, i);
    WAIT_UNTIL((gem_abort(), gem_get_int(gem_get_object(boxes, 0), "value") > 1 &&
                                 gem_get_int(gem_get_object(boxes, 1), "value") > 1 &&
                                 gem_get_int(gem_get_object(boxes, 2), "value") > 1));
    for (int kills = 0; kills < 5; kills++) {
        int64_t from = newest_commit();
        WAIT_UNTIL(newest_commit() > from + 50);
        test_kill_stone();
    }
    test_write_file(test_format("%s/stop", test_folder()), "");
    for (int i = 0; i < 3; i++)
        test_join(children[i]);
}

Suite *test_suite(void)
{
    Suite *suite = suite_create("db/session");
    TCase *tests = test_case(suite, "session");

    tcase_add_loop_test(tests, a_view_is_a_snapshot_until_the_transaction_ends, 0, 2);
    tcase_add_loop_test(tests, the_first_committer_wins_and_the_loser_keeps_its_view, 0, 2);
    tcase_add_test(tests, objects_and_arrays_conflict_whole_and_dicts_by_key);
    tcase_add_test(tests, a_warm_cache_follows_commits_with_no_round_trip);
    tcase_add_test(tests, a_read_set_past_its_bound_still_finds_conflicts);
    tcase_add_loop_test(tests, losing_the_stone_loses_the_transaction_and_nothing_else, 0, 2);
    tcase_add_test(tests, invariant_3_a_new_stone_voids_the_old_commit_numbers);
    tcase_add_test(tests, invariants_2_and_4_a_commit_returns_true_exactly_when_it_landed);
    return suite;
}
