/* What old views, continuations and retention cost everyone else: work in scans, and bytes of history. */
#include "db/core/gauges.h"
#include "db/stone/history_usage.h"
#include "db/wire/block.h"
#include "tests/support/objects.h"

enum {
    TAKEN = 20000,
    BATCH = 1000,
    VALUE_SIZE = 128 << 10,
    VALUES_IN_LIMIT = 32, /* the limits below are 4M */
    LIMIT = VALUES_IN_LIMIT * VALUE_SIZE
};

static const struct gauges *stone_gauges(void)
{
    static struct gauges copy;

    ck_assert(gauges_read(test_stone_pid(), &copy));
    return &copy;
}

static int64_t take_oldest(gem_object *dict)
{
    gem_cursor *first = gem_scan(dict);

    ck_assert(gem_next(first));

    int64_t key = gem_as_int(gem_cursor_key(first));
    gem_remove(dict, key);
    return key;
}

/* The second view is not the newest either, as under load none is. Its commit has the range validated. */
START_TEST(an_old_view_adds_no_work_to_taking_the_oldest)
{
    test_stone_settings(_i == 0 ? "" : "history-memory = 2M\n");
    gem_session *writer = test_login(GEM_SNAPSHOT);
    gem_object *dict = gem_new_dict();
    for (int key = 0; key < BATCH; key++)
        gem_set(dict, key, key);
    test_publish("jobs", dict);

    gem_session *old = test_login(GEM_SERIALIZABLE);
    gem_use(writer);
    for (int key = 0; key < TAKEN; key++) {
        gem_remove(dict, key);
        gem_set(dict, key + BATCH, key);
        if ((key + 1) % BATCH == 0)
            test_commit();
    }
    if (_i == 1)
        WAIT_UNTIL(stone_gauges()->history_bytes > 0);

    gem_session *taker = test_login(GEM_SERIALIZABLE);
    gem_use(writer);
    test_publish("other", test_box(1));
    gem_use(taker);
    int64_t before = stone_gauges()->keys_examined;
    ck_assert_int_eq(take_oldest(dict), TAKEN);
    test_commit();
    ck_assert_int_lt(stone_gauges()->keys_examined - before, 100);
    /* Nor does the page cache keep the deleted keys, which would take more than 20 blocks. */
    WAIT_UNTIL(stone_gauges()->cache_used <= (int64_t)10 * BLOCK_SIZE);

    gem_use(old);
    int seen = 0;
    for (gem_cursor *each = gem_scan(dict); gem_next(each); seen++)
        ck_assert_int_eq(gem_as_int(gem_cursor_key(each)), seen);
    ck_assert_int_eq(seen, BATCH);
    ck_assert_int_gt(stone_gauges()->keys_examined - before, BATCH);
    ck_assert_int_eq(take_oldest(dict), 0);
    ck_assert(!gem_commit());
}
END_TEST

static void write_values(int count, bool same_key)
{
    static char value[VALUE_SIZE];

    for (int i = 0; i < count; i++) {
        value[0]++;
        gem_set(gem_root(), same_key ? 0 : i, gem_bytes(value, sizeof value));
        test_commit();
    }
}

static gem_continuation *begin(const char *name)
{
    gem_continuation *continuation = gem_new_continuation(name);

    test_commit();
    return continuation;
}

static bool is_open(const char *name)
{
    gem_abort();
    return gem_find_continuation(name) != NULL;
}

static bool stone_logged(const char *text)
{
    return strstr(test_read_file(test_format("%s/log/stone.log", test_repository()->path)), text) != NULL;
}

MISUSE(roll_back, gem_roll_back_continuation(data))

/* Neither half of the history passes the limit, so the second stone must count what the first one stored. */
START_TEST(the_continuation_that_passes_history_limit_is_rolled_back_and_a_younger_one_stays)
{
    test_stone_settings("history-limit = 4M\n");
    test_login(GEM_SNAPSHOT);
    gem_continuation *abandoned = begin("abandoned");
    write_values(VALUES_IN_LIMIT * 3 / 4, true);
    if (_i == 1) {
        test_kill_stone();
        gem_abort();
    }
    begin("younger");
    WAIT_UNTIL(stone_gauges()->history_bytes > LIMIT / 2);
    ck_assert(is_open("abandoned"));

    write_values(VALUES_IN_LIMIT / 2, true);
    WAIT_UNTIL(!is_open("abandoned"));
    ck_assert(stone_logged("history-limit"));
    test_raises(roll_back, abandoned, GEM_DEAD_OBJECT, "history-limit");
    WAIT_UNTIL(stone_gauges()->history_bytes < LIMIT * 5 / 8);
    ck_assert_int_ge(stone_gauges()->history_bytes, LIMIT / 2);
    ck_assert(is_open("younger"));
}
END_TEST

/* Commits are handled between the steps, so the bytes in a step are what a writer can be kept waiting for. */
START_TEST(history_is_freed_in_steps_of_few_bytes)
{
    const int values = 64;

    test_login(GEM_SNAPSHOT);
    gem_continuation *abandoned = begin("abandoned");
    write_values(values + 1, true);
    ck_assert_int_ge(stone_gauges()->history_bytes, (int64_t)values * VALUE_SIZE);
    ck_assert_int_eq(stone_gauges()->history_deletion_steps, 0);

    roll_back(abandoned);
    test_commit();
    gem_set_mode(GEM_TRANSACTIONLESS);
    WAIT_UNTIL(stone_gauges()->history_bytes == 0);
    ck_assert_int_ge(stone_gauges()->history_deletion_steps, values / 4);
}
END_TEST

MISUSE(read_box, gem_get(data, "value"))
MISUSE(commit_it, gem_commit())

START_TEST(a_view_that_passes_history_limit_is_lost_and_a_younger_one_stays)
{
    test_stone_settings("history-limit = 4M\nhistory-memory = 64K\n");
    gem_session *writer = test_login(GEM_SNAPSHOT);
    gem_object *box = test_publish("box", test_box(1));
    write_values(VALUES_IN_LIMIT * 3 / 2, false);

    gem_session *old = test_login(GEM_SNAPSHOT);
    gem_set(gem_root(), "uncommitted", 1);
    gem_use(writer);
    gem_set(box, "value", 2);
    write_values(VALUES_IN_LIMIT * 3 / 4, false);
    gem_use(old);
    ck_assert_int_eq(gem_get_int(box, "value"), 1);

    gem_use(writer);
    for (int key = VALUES_IN_LIMIT * 3 / 4; key < VALUES_IN_LIMIT * 3 / 2; key++)
        gem_remove(gem_root(), key);
    gem_session *younger = test_login(GEM_SNAPSHOT);
    gem_use(writer);
    gem_set(box, "value", 3);
    test_commit();

    gem_use(old);
    WAIT_UNTIL(stone_logged("dismissed process"));
    gem_use(writer);
    test_commit();
    gem_set(gem_root(), "the stone has gone on", true);
    test_commit();
    gem_use(old);
    test_raises(_i == 0 ? read_box : commit_it, box, GEM_VIEW_LOST, "history-limit");
    gem_abort();
    ck_assert_int_eq(gem_get_int(box, "value"), 3);
    ck_assert(!gem_has(gem_root(), "uncommitted"));

    WAIT_UNTIL(stone_gauges()->history_bytes < LIMIT);
    gem_use(younger);
    ck_assert_int_eq(gem_get_int(box, "value"), 2);
    ck_assert_uint_eq(gem_get_bytes(gem_root(), VALUES_IN_LIMIT).size, VALUE_SIZE);
}
END_TEST

MISUSE(read_value, ck_assert_uint_eq(gem_get_bytes(gem_root(), 0).size, VALUE_SIZE))
MISUSE(look_at, gem_as_of(*(int64_t *)data, read_value, NULL))

/* What retention keeps is not held against the continuation, although it is more than history-limit. */
START_TEST(retention_gives_up_its_oldest_history_at_retention_limit)
{
    test_stone_settings("retention = 1h\nretention-limit = 4M\nhistory-limit = 1M\n");
    test_login(GEM_SNAPSHOT);
    write_values(1, true);
    int64_t first = gem_timestamp();
    write_values(VALUES_IN_LIMIT * 3 / 4, true);
    look_at(&first);

    int64_t later = gem_timestamp();
    begin("cart");
    write_values(VALUES_IN_LIMIT / 2, true);
    WAIT_UNTIL(gem_guard(look_at, NULL, &first) != NULL);
    test_raises(look_at, &first, GEM_RANGE_ERROR, "retention-limit");
    ck_assert(stone_logged("retention-limit"));
    WAIT_UNTIL(stone_gauges()->history_bytes <= LIMIT);
    look_at(&later);
    ck_assert(is_open("cart"));
}
END_TEST

/* Commits come in order as they are stored, and in any order as a new stone counts what it finds. */
START_TEST(the_cutoff_is_never_early_and_little_late_with_more_commits_than_buckets)
{
    static struct history_usage usage;
    const uint64_t commits = 20 * (uint64_t)USAGE_BUCKETS;

    for (uint64_t i = 0; i < commits; i++)
        usage_add(&usage, 1 + (_i == 0 ? i : i * 7919 % commits), 100);
    for (uint64_t allowed = 1000; allowed < commits; allowed += 5000) {
        uint64_t cutoff = usage_cutoff(&usage, UINT64_MAX, 100 * allowed);
        ck_assert_uint_le(cutoff, commits - allowed);
        ck_assert_uint_ge(cutoff, commits - allowed - commits / 100);
    }
    ck_assert_uint_eq(usage_cutoff(&usage, UINT64_MAX, 100 * commits), 0);
    ck_assert_uint_eq(usage_cutoff(&usage, 1000, 100000), 0);
    for (uint64_t commit = 1; commit <= commits; commit++)
        usage_subtract(&usage, commit, 100);
    ck_assert_uint_eq(usage.total, 0);
    ck_assert_uint_eq(usage.count, 0);
}
END_TEST

Suite *test_suite(void)
{
    Suite *suite = suite_create("db/old_views");
    TCase *tests = test_case(suite, "old_views");

    tcase_add_loop_test(tests, an_old_view_adds_no_work_to_taking_the_oldest, 0, 2);
    tcase_add_loop_test(
        tests, the_continuation_that_passes_history_limit_is_rolled_back_and_a_younger_one_stays, 0, 2);
    tcase_add_test(tests, history_is_freed_in_steps_of_few_bytes);
    tcase_add_loop_test(tests, a_view_that_passes_history_limit_is_lost_and_a_younger_one_stays, 0, 2);
    tcase_add_test(tests, retention_gives_up_its_oldest_history_at_retention_limit);
    tcase_add_loop_test(tests, the_cutoff_is_never_early_and_little_late_with_more_commits_than_buckets, 0,
                        2);
    return suite;
}
