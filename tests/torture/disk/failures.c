/*
 * Invariant 2 when the stone's Nth write, flush or allocation fails, for every N, and the power is then cut.
 */
#include <errno.h>

#include "db/store/disk.h"
#include "tests/torture/disk/fixture.h"

#define CHANGES (1U << EVENT_NAME | 1U << EVENT_WRITE | 1U << EVENT_RESIZE)
#define FLUSHES (1U << EVENT_SYNC)

static const struct failure {
    const char *label; /* for CK_RUN_CASE */
    const char *name;
    struct fault fault;
    int steps;
} failures[] = {
    {"flush", "a flush fails with EIO", {FLUSHES, .error = EIO}, 24},
    {"flush-full", "a flush fails with ENOSPC", {FLUSHES, .error = ENOSPC}, 24},
    {"flush-kill", "a flush fails and the stone is killed", {FLUSHES, .error = EIO, .fatal = true}, 24},
    {"write-full", "a write fails with ENOSPC", {CHANGES, .error = ENOSPC}, 24},
    {"write", "writes fail with EIO from then on", {CHANGES, .error = EIO, .onward = true}, 24},
    {"kill", "the stone is killed before a write or a flush", {CHANGES | FLUSHES, .error = 0}, 24},
    {"memory", "an allocation fails", {1U << EVENT_ALLOCATE, .error = ENOMEM}, 8},
};

static void prove_after_cut(struct fixture *fixture)
{
    const struct trace *trace = fixture_recording(fixture);
    struct fixture *cut = fixture_after_cut("cut", trace, trace->count, LEAK_NONE);

    fixture_prove(cut, SIGTERM);
    talloc_free(cut);
}

/* Returns how many calls there were that could have failed. */
static long live_with(const struct failure *failure, long nth)
{
    struct fixture *fixture = fixture_new("life");
    struct fault *fault = fault_set(&failure->fault, nth);

    fixture->fault = fault;
    fixture_record(fixture);
    trial_begin("%s, at %ld", failure->name, nth);
    fixture_live(fixture, failure->steps);
    fixture->fault = NULL;
    trial_begin("%s, at %ld, and the power is cut", failure->name, nth);
    prove_after_cut(fixture);

    /* The next stone finds what the last one left in the kernel's cache, which may not be on the disk. */
    trial_begin("%s, at %ld, and the stone is replaced", failure->name, nth);
    fixture_prove(fixture, nth % 2 == 0 ? SIGTERM : KILL_BETWEEN_CHANGES);
    trial_begin("%s, at %ld, the stone is replaced, and the power is cut", failure->name, nth);
    prove_after_cut(fixture);
    talloc_free(fixture);
    return fault->count;
}

START_TEST(a_failure_at_any_point_loses_nothing_acknowledged)
{
    const struct failure *failure = &failures[_i];
    long (*next)(long, long) = failure->fault.error == ENOMEM ? trial_next_allocation : trial_next;
    long struck = 0;

#ifdef __SANITIZE_ADDRESS__
    if (failure->fault.error == ENOMEM) {
        torture_say("skipped: AddressSanitizer has an allocator of its own");
        return;
    }
#endif
    long total = live_with(failure, 0);
    /* Threads make one run differ a little from the next, so the last few may not be reached. */
    for (long nth = 0; (nth = next(nth, total)) != 0;)
        struck += live_with(failure, nth) >= nth;
    torture_say("%s: at %ld of %ld points", failure->name, struck, total);
    ck_assert_int_gt(struck, 0);
}
END_TEST

/* As a stone leaves it that dies just after it has begun the second log file. */
static void begin_next_log_file(struct fixture *fixture)
{
    struct log_piece piece = {.bytes.owner = fixture};
    uint32_t header[7]; /* a record's three words, as db/store/disk.c has them, and then the file's four */
    int data = open(test_format("%s/data", fixture->home), O_RDONLY | O_CLOEXEC);
    int next = openat(data, "log.0000000002", O_WRONLY | O_CREAT | O_EXCL | O_CLOEXEC, 0600);

    ck_assert(log_read(data, 1, 0, &piece));
    memcpy(header, piece.bytes.data, sizeof header);
    ck_assert_uint_eq(header[1], sizeof header);
    header[2] ^= header[0] ^ piece.last;
    header[0] = piece.last;
    ck_assert_int_eq(write(next, header, sizeof header), sizeof header);
    close(next);
    close(data);
}

/* Recovery removes such a file, and goes on in the one before. Few trials come upon this. */
START_TEST(a_log_file_that_recovery_removed_does_not_come_back)
{
    struct fixture *fixture = fixture_new("life");

    trial_begin("a log file with only its header");
    fixture_prove(fixture, SIGTERM);
    begin_next_log_file(fixture);
    fixture_record(fixture);
    fixture_prove(fixture, _i == 0 ? SIGTERM : KILL_BETWEEN_CHANGES);
    prove_after_cut(fixture);
}
END_TEST

Suite *test_suite(void)
{
    Suite *suite = suite_create("failures");

    for (int i = 0; i < (int)(sizeof failures / sizeof failures[0]); i++)
        tcase_add_loop_test(trial_case(suite, failures[i].label),
                            a_failure_at_any_point_loses_nothing_acknowledged, i, i + 1);
    tcase_add_loop_test(test_case(suite, "header"), a_log_file_that_recovery_removed_does_not_come_back, 0,
                        2);
    return suite;
}
