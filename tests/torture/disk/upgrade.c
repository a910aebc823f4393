/* A repository of format 1 through its first start, write and compaction, when any change to the disk fails.
 */
#include <errno.h>
#include <gempool.h>
#include <signal.h>

#include "tests/torture/disk/fixture.h"

#define CHANGES (1U << EVENT_NAME | 1U << EVENT_WRITE | 1U << EVENT_RESIZE)
#define FLUSHES (1U << EVENT_SYNC)
#define RELEASED "tests/control/data/formats/1"

enum {
    BOXES = 50 /* enough for a shape and some bundles */
};

static const struct {
    const char *name;
    struct fault fault;
} failures[] = {
    {"the stone is killed", {CHANGES | FLUSHES, .error = 0}},
    {"the stone is killed before a flush or a new name", {FLUSHES | 1U << EVENT_NAME, .error = 0}},
    {"the disk is full from then on", {CHANGES, .error = ENOSPC, .onward = true}},
    {"a flush finds the disk full", {FLUSHES, .error = ENOSPC}},
};

static void add_boxes(void *data)
{
    struct fixture *fixture = data;

    gem_login(fixture->home);
    gem_set(gem_root(), "boxes", gem_new_array());
    for (int i = 0; i < BOXES; i++) {
        gem_object *box = gem_new_object("Box");
        gem_set(box, "number", i);
        gem_add(gem_get_object(gem_root(), "boxes"), box);
    }
    ck_assert(gem_commit());
    fixture_acknowledge(fixture, 1);
}

/* Returns whether it got to the end. */
static bool upgrade(struct fixture *fixture)
{
    bool done = fixture_start(fixture) == NULL && gem_guard(add_boxes, NULL, fixture) == NULL;
    gem_session *session = gem_use(NULL);

    if (session != NULL)
        gem_logout(session);
    done = done && FIXTURE_COMMAND(fixture, "compact").status == 0 && fixture_stop(fixture, SIGTERM);
    fixture_stop(fixture, KILL_BETWEEN_CHANGES);
    return done;
}

/* Returns whether there were any. */
static bool take_boxes(const struct fixture *fixture)
{
    gem_session *session = gem_login(fixture->home);
    gem_object *boxes = gem_get_object(gem_root(), "boxes");

    for (int i = 0; boxes != NULL && i < BOXES; i++) {
        if (gem_get_int(gem_get_object(boxes, i), "number") != i)
            trial_fail("box %d is wrong", i);
    }
    gem_remove(gem_root(), "boxes");
    ck_assert(gem_commit());
    gem_logout(session);
    return boxes != NULL;
}

/* An export's lines, but for the first and the last, which have its version and the highest id. */
static char *objects_in(char *export)
{
    char *end = strstr(export, "{\"end\":");

    ck_assert_ptr_nonnull(end);
    *end = '\0';
    return strchr(export, '\n');
}

static void prove(struct fixture *fixture)
{
    const char *format = test_read_file(test_format("%s/data/format", fixture->home));
    const char *refusal = fixture_start(fixture);

    if (refusal != NULL)
        trial_fail("no stone starts:\n%s", refusal);
    if (take_boxes(fixture) ? strcmp(format, "gempool repository format 2\n") != 0
                            : fixture->acknowledged > 0)
        trial_fail("a commit is lost, or an earlier gempool could open it: %s", format);
    if (strcmp(objects_in(test_format("%s", FIXTURE_COMMAND(fixture, "export").out)),
               objects_in(test_read_file(test_source(RELEASED ".jsonl")))) != 0)
        trial_fail("the objects have changed");

    struct test_outcome outcome = FIXTURE_COMMAND(fixture, "verify");
    if (outcome.status != 0 || !fixture_stop(fixture, SIGTERM))
        trial_fail("verify or the stone complains: %s%s", outcome.out, outcome.err);
}

/* Returns how many calls there were that could have failed. */
static long upgrade_with(int failure, long nth)
{
    struct fixture *fixture = fixture_new("life");
    struct fault *fault = fault_set(&failures[failure].fault, nth);

    test_succeeded(TEST_RUN("tar", "-C", fixture->home, "--no-same-owner", "-xzf",
                            test_source(RELEASED ".tar.gz"), "data"),
                   "tar");
    fixture->attempted = 1;
    fixture->fault = fault;
    fixture_record(fixture);
    trial_begin("%s, at %ld", failures[failure].name, nth);
    if (!upgrade(fixture) && (nth == 0 || fault->count < nth))
        trial_fail("the stone failed by itself");
    fixture->fault = NULL;

    const struct trace *trace = fixture_recording(fixture);
    struct fixture *cut = fixture_after_cut("cut", trace, trace->count, LEAK_NONE);
    trial_begin("%s, at %ld, and the power is cut", failures[failure].name, nth);
    prove(cut);
    talloc_free(cut);
    trial_begin("%s, at %ld, and the stone is replaced", failures[failure].name, nth);
    prove(fixture);
    talloc_free(fixture);
    return fault->count;
}

START_TEST(raising_the_format_is_safe_whatever_fails)
{
    long total = upgrade_with(_i, 0);
    long struck = 0;

    for (long nth = 0; (nth = trial_next(nth, total)) != 0;)
        struck += upgrade_with(_i, nth) >= nth;
    torture_say("%s: at %ld of %ld points", failures[_i].name, struck, total);
    ck_assert_int_gt(struck, 0);
}
END_TEST

Suite *test_suite(void)
{
    Suite *suite = suite_create("upgrade");
    TCase *tests = trial_case(suite, "upgrade");

    /* A repository's pages are in the byte order of the machine that wrote them. */
    if (__BYTE_ORDER__ == __ORDER_LITTLE_ENDIAN__)
        tcase_add_loop_test(tests, raising_the_format_is_safe_whatever_fails, 0,
                            sizeof failures / sizeof *failures);
    return suite;
}
