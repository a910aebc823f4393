/* Invariant 2 when the stone's Nth write, flush or allocation fails, for every N, and the power is then cut.
 */
#include <errno.h>

#include "tests/torture/disk/rig.h"

#define CHANGES (1U << EVENT_NAME | 1U << EVENT_WRITE | 1U << EVENT_RESIZE)

static const struct failure {
    const char *name;
    unsigned kinds;
    int error;
    bool onward;
    int steps;
} failures[] = {
    {"a flush fails with EIO", 1U << EVENT_SYNC, EIO, false, 24},
    {"a flush fails with ENOSPC", 1U << EVENT_SYNC, ENOSPC, false, 24},
    {"a write fails with ENOSPC", CHANGES, ENOSPC, false, 24},
    {"writes fail with EIO from then on", CHANGES, EIO, true, 24},
    {"the stone is killed before a write or a flush", CHANGES | 1U << EVENT_SYNC, 0, false, 24},
    {"an allocation fails", 1U << EVENT_ALLOCATE, ENOMEM, false, 8},
};

static void prove_after_cut(struct rig *rig)
{
    const struct trace *trace = rig_recording(rig);
    struct rig *cut = rig_after_cut("cut", trace, trace->count, LEAK_NONE);

    rig_prove(cut, SIGTERM);
    talloc_free(cut);
}

/* Returns how many calls there were that could have failed. */
static long live_with(const struct failure *failure, long nth)
{
    struct rig *rig = rig_new("life");
    struct fault *fault = fault_set(failure->kinds, nth, failure->error, failure->onward);

    rig->fault = fault;
    rig_record(rig);
    trial_begin("%s, at %ld", failure->name, nth);
    rig_live(rig, failure->steps);
    rig->fault = NULL;
    trial_begin("%s, at %ld, and the power is cut", failure->name, nth);
    prove_after_cut(rig);

    /* The next stone finds what the last one left in the kernel's cache, which may not be on the disk. */
    trial_begin("%s, at %ld, and the stone is replaced", failure->name, nth);
    rig_prove(rig, nth % 2 == 0 ? SIGTERM : KILL_BETWEEN_CHANGES);
    trial_begin("%s, at %ld, the stone is replaced, and the power is cut", failure->name, nth);
    prove_after_cut(rig);
    talloc_free(rig);
    return fault->count;
}

START_TEST(a_failure_at_any_point_loses_nothing_acknowledged)
{
    const struct failure *failure = &failures[_i];
    long struck = 0;

#ifdef __SANITIZE_ADDRESS__
    if (failure->error == ENOMEM) {
        torture_say("skipped: AddressSanitizer has an allocator of its own");
        return;
    }
#endif
    long total = live_with(failure, 0);
    /* Threads make one run differ a little from the next, so the last few may not be reached. */
    for (long nth = 0; (nth = trial_next(nth, total)) != 0;)
        struck += live_with(failure, nth) >= nth;
    torture_say("%s: at %ld of %ld points", failure->name, struck, total);
    ck_assert_int_gt(struck, 0);
}
END_TEST

Suite *test_suite(void)
{
    Suite *suite = suite_create("failures");
    const int count = sizeof failures / sizeof failures[0];

    tcase_add_loop_test(trial_case(suite, "disk"), a_failure_at_any_point_loses_nothing_acknowledged, 0,
                        count - 1);
    tcase_add_loop_test(trial_case(suite, "memory"), a_failure_at_any_point_loses_nothing_acknowledged,
                        count - 1, count);
    return suite;
}
