/* The hashing thread by itself: what it skips, and what it leaves when it is freed. */
#include "fcgi-worker/passwords/hasher.h"

#include "db/core/clock.h"
#include "tests/support/suite.h"

static void count_done(struct hashing *hashing)
{
    ++*(int *)hashing->data;
}

static struct hashing *add(struct hasher *hasher, int64_t deadline, int *done)
{
    struct hashing *hashing = talloc(test_context(), struct hashing);

    *hashing = (struct hashing){.password = "secret", .deadline = deadline, .done = count_done, .data = done};
    ck_assert(hasher_add(hasher, hashing));
    return hashing;
}

START_TEST(work_past_its_deadline_is_skipped_and_freeing_drops_the_rest)
{
    struct loop *loop = loop_new(test_context());
    struct hasher *hasher = hasher_new(test_context(), loop);
    int done = 0;
    const struct hashing *late = add(hasher, clock_ms() - 1, &done);
    const struct hashing *timely = add(hasher, INT64_MAX, &done);

    while (done < 2)
        loop_once(loop, -1);
    ck_assert_int_eq(late->result, HASHING_LATE);
    ck_assert_str_eq(late->hash, "");
    ck_assert_int_eq(timely->result, HASHING_DONE);
    ASSERT_CONTAINS(timely->hash, "$argon2id$");

    for (int i = 0; i < 10; i++)
        add(hasher, INT64_MAX, &done);
    talloc_free(hasher);
    loop_once(loop, 0);
    ck_assert_int_eq(done, 2);
}
END_TEST

Suite *test_suite(void)
{
    Suite *suite = suite_create("hasher");

    tcase_add_test(test_case(suite, "hasher"), work_past_its_deadline_is_skipped_and_freeing_drops_the_rest);
    return suite;
}
