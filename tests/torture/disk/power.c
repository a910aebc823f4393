/* Invariant 2 through power loss: a run is recorded once, and then cut short at each of its changes. */
#include <errno.h>

#include "db/store/disk.h"
#include "tests/torture/disk/fixture.h"

enum {
    STEPS = 40,
    RECOVERIES = 8,
    BACKED_UP = 10,
    REPLACED = 14
};

static struct trace *record_a_life(void)
{
    struct fixture *fixture = fixture_new("life");

    trial_begin("with no fault");
    fixture_record(fixture);
    fixture_live(fixture, STEPS);
    return fixture_recording(fixture);
}

typedef void aftermath(struct fixture *fixture);

/* Returns how many cuts it made. */
static long cut_throughout(const char *what, const struct trace *trace, enum leak leak, aftermath *check)
{
    long total = (long)(trace->count - trace->first);
    long cuts = 0;

    for (long point = 0; (point = trial_next(point, total)) != 0; cuts++) {
        trial_begin("%s, cut at %ld of %ld, keeping %s of what was not flushed", what, point, total,
                    leak_names[leak]);

        struct fixture *fixture = fixture_after_cut("cut", trace, trace->first + (size_t)point, leak);
        check(fixture);
        talloc_free(fixture);
    }
    ck_assert_int_gt(cuts, 0);
    return cuts;
}

static void report(const char *what, const struct trace *trace, enum leak leak, aftermath *check)
{
    long cuts = cut_throughout(what, trace, leak, check);

    torture_say("%s: cut at %ld of %zu points, keeping %s of what was not flushed", what, cuts,
                trace->count - trace->first, leak_names[leak]);
}

static void recovers(struct fixture *fixture)
{
    fixture_prove(fixture, SIGTERM);
}

START_TEST(a_power_cut_at_any_point_loses_nothing_acknowledged)
{
    report("a repository's life", record_a_life(), _i, recovers);
}
END_TEST

START_TEST(nor_does_another_during_recovery)
{
    const struct trace *life = record_a_life();
    uint64_t chance = (uint64_t)torture_setting("TORTURE_SEED", 1);
    int recoveries = torture_setting("TORTURE_TRIALS", 1) == 0 ? RECOVERIES : 2;
    long cuts = 0;

    for (int i = 0; i < recoveries; i++) {
        size_t point = 1 + below(&chance, life->count - life->first);
        const char *what = test_format("the recovery from a cut at %zu", point);
        struct fixture *fixture =
            fixture_after_cut("recovery", life, life->first + point, i % 4 < 3 ? LEAK_SOME : LEAK_NONE);

        trial_begin("%s", what);
        fixture_record(fixture);
        fixture_prove(fixture, KILL_BETWEEN_CHANGES);
        cuts +=
            cut_throughout(what, fixture_recording(fixture), i % 2 == 0 ? LEAK_SOME : LEAK_NONE, recovers);
        talloc_free(fixture);
    }
    torture_say("%d recoveries: cut at %ld points", recoveries, cuts);
}
END_TEST

static const char *backup_of(const struct fixture *fixture)
{
    return test_format("%s/backup", fixture->root);
}

static void run_to(struct fixture *fixture, int step)
{
    ck_assert_pstr_eq(fixture_start(fixture), NULL);
    fixture_advance(fixture, step);
    fixture_stop(fixture, KILL_BETWEEN_CHANGES);
}

static void restores(struct fixture *fixture)
{
    struct test_outcome outcome = FIXTURE_COMMAND(fixture, "restore", "--replace", backup_of(fixture));

    if (outcome.status != 0)
        trial_fail("lost: the backup cannot be restored: %s", outcome.err);

    /* Its archive is a new one, which begins with the log that the restore has left. */
    int data = open(test_format("%s/data", fixture->home), O_RDONLY | O_CLOEXEC);
    ck_assert(log_span(data, &fixture->first_log, &(uint32_t){0}));
    close(data);
    fixture->acknowledged = fixture->attempted = BACKED_UP;
    fixture_prove(fixture, SIGTERM);
}

/* In the tests below, what is acknowledged is the command. */
static void restores_or_is_no_backup(struct fixture *fixture)
{
    if (fixture->acknowledged > 0 || access(test_format("%s/B2SUMS", backup_of(fixture)), F_OK) == 0)
        restores(fixture);
}

static struct trace *record_command(struct fixture *fixture, const char *const *words)
{
    fixture->acknowledged = 0;
    fixture_record(fixture);
    test_succeeded(fixture_command(fixture, words), words[0]);
    fixture_acknowledge(fixture, 1);
    return fixture_recording(fixture);
}

START_TEST(a_backup_that_is_cut_short_is_whole_or_is_no_backup)
{
    struct fixture *fixture = fixture_new("life");

    run_to(fixture, BACKED_UP);
    report("a backup", record_command(fixture, (const char *const[]){"backup", backup_of(fixture), NULL}), _i,
           restores_or_is_no_backup);
}
END_TEST

static void is_old_or_new_or_says_to_restore(struct fixture *fixture)
{
    const char *refusal = fixture_start(fixture);

    if (refusal != NULL && (fixture->acknowledged > 0 || strstr(refusal, "was cut short") == NULL))
        trial_fail("lost: no stone starts:\n%s", refusal);
    if (refusal != NULL) {
        restores(fixture);
        return;
    }

    int step = fixture_read(fixture);
    if (step != BACKED_UP && (step != REPLACED || fixture->acknowledged > 0))
        trial_fail("lost: the repository is at step %d", step);
    fixture_stop(fixture, SIGTERM);
}

static struct fixture *ready_to_restore(void)
{
    struct fixture *fixture = fixture_new("life");

    run_to(fixture, BACKED_UP);
    test_succeeded(FIXTURE_COMMAND(fixture, "backup", backup_of(fixture)), "backup");
    run_to(fixture, REPLACED);
    return fixture;
}

START_TEST(a_restore_that_is_cut_short_leaves_one_repository_or_can_be_run_again)
{
    struct fixture *fixture = ready_to_restore();

    report("a restore",
           record_command(fixture, (const char *const[]){"restore", "--replace", backup_of(fixture), NULL}),
           _i, is_old_or_new_or_says_to_restore);
}
END_TEST

/* Runs a command on a copy of a folder. Returns how many of its calls could have failed. */
static long fail_command(const struct trace *folder, bool restoring, long nth)
{
    static const struct fault any = {
        1U << EVENT_NAME | 1U << EVENT_WRITE | 1U << EVENT_RESIZE | 1U << EVENT_SYNC, .error = ENOSPC};
    aftermath *check = restoring ? is_old_or_new_or_says_to_restore : restores_or_is_no_backup;
    struct fixture *fixture = fixture_after_cut("copy", folder, folder->count, LEAK_ALL);
    const struct fault *fault = fixture->fault = fault_set(&any, nth);

    trial_begin("a %s's write or flush fails, at %ld", restoring ? "restore" : "backup", nth);
    fixture->acknowledged = 0;
    fixture_record(fixture);

    struct test_outcome outcome = restoring
                                      ? FIXTURE_COMMAND(fixture, "restore", "--replace", backup_of(fixture))
                                      : FIXTURE_COMMAND(fixture, "backup", backup_of(fixture));
    if (outcome.status != 0 && (nth == 0 || outcome.err[0] == '\0'))
        trial_fail("it failed for no good reason: %s", outcome.err);
    if (outcome.status == 0 && !restoring && nth > 0 && fault->count >= nth)
        trial_fail("it took no notice");
    fixture->fault = NULL;
    fixture_acknowledge(fixture, outcome.status == 0);

    const struct trace *trace = fixture_recording(fixture);
    struct fixture *cut = fixture_after_cut("cut", trace, trace->count, LEAK_NONE);
    check(cut);
    check(fixture);
    talloc_free(cut);
    talloc_free(fixture);
    return fault->count;
}

START_TEST(so_it_is_when_any_of_their_writes_or_flushes_fails)
{
    bool restoring = _i == 1;
    struct fixture *fixture = restoring ? ready_to_restore() : fixture_new("life");
    long struck = 0;

    if (!restoring)
        run_to(fixture, BACKED_UP);
    fixture_record(fixture);

    const struct trace *folder = fixture_recording(fixture);
    long total = fail_command(folder, restoring, 0);
    for (long nth = 0; (nth = trial_next(nth, total)) != 0;)
        struck += fail_command(folder, restoring, nth) >= nth;
    torture_say("a %s's write or flush fails: at %ld of %ld points", restoring ? "restore" : "backup", struck,
                total);
    ck_assert_int_gt(struck, 0);
}
END_TEST

Suite *test_suite(void)
{
    Suite *suite = suite_create("power");
    TCase *commands = trial_case(suite, "commands");

    tcase_add_loop_test(trial_case(suite, "life"), a_power_cut_at_any_point_loses_nothing_acknowledged,
                        LEAK_NONE, LEAK_SOME);
    tcase_add_loop_test(trial_case(suite, "leaks"), a_power_cut_at_any_point_loses_nothing_acknowledged,
                        LEAK_SOME, LEAK_COUNT);
    tcase_add_test(trial_case(suite, "recovery"), nor_does_another_during_recovery);
    tcase_add_loop_test(commands, a_backup_that_is_cut_short_is_whole_or_is_no_backup, 0, LEAK_ALL);
    tcase_add_loop_test(commands, a_restore_that_is_cut_short_leaves_one_repository_or_can_be_run_again, 0,
                        LEAK_ALL);
    tcase_add_loop_test(commands, so_it_is_when_any_of_their_writes_or_flushes_fails, 0, 2);
    return suite;
}
