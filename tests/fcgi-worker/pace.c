/* When a gem gives way to the web server. The arrival times are made up, and the scheduler is real. */
#include "fcgi-worker/gem/pace.h"

#include <sched.h>

#include "tests/support/suite.h"

static struct pace pace;
static int64_t now_ms = 1000000;

static int policy_after_a_second_of(int per_ms)
{
    for (int64_t until = now_ms + 1000; now_ms < until; now_ms++) {
        for (int i = 0; i < per_ms; i++)
            pace_note_arrival(&pace, now_ms);
    }
    return sched_getscheduler(0);
}

static void choose(int policy)
{
    ck_assert_int_eq(sched_setscheduler(0, policy, &(struct sched_param){0}), 0);
}

START_TEST(only_a_busy_gem_gives_way)
{
    choose(SCHED_OTHER);
    ck_assert_int_eq(policy_after_a_second_of(4), SCHED_OTHER);
    ck_assert_int_eq(policy_after_a_second_of(6), SCHED_BATCH);
    ck_assert_int_eq(policy_after_a_second_of(4), SCHED_OTHER);
    ck_assert_int_eq(policy_after_a_second_of(6), SCHED_BATCH);
    pace_note_arrival(&pace, now_ms + 60000);
    ck_assert_int_eq(sched_getscheduler(0), SCHED_OTHER);
}
END_TEST

START_TEST(the_operators_policy_is_kept)
{
    int policy = _i == 0 ? SCHED_BATCH : SCHED_IDLE;

    choose(policy);
    ck_assert_int_eq(policy_after_a_second_of(6), policy);
    ck_assert_int_eq(policy_after_a_second_of(1), policy);
}
END_TEST

Suite *test_suite(void)
{
    Suite *suite = suite_create("pace");
    TCase *tests = test_case(suite, "pace");

    tcase_add_test(tests, only_a_busy_gem_gives_way);
    tcase_add_loop_test(tests, the_operators_policy_is_kept, 0, 2);
    return suite;
}
