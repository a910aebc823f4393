/* What was released is still there, nothing private is exported, and includes go down the layers. */
#include "tests/support/home.h"

static char *present_names(void)
{
    return test_succeeded(TEST_RUN(test_source("tests/interface/list"), test_built(".")), "list");
}

static char *released_names(void)
{
    return test_read_file(test_source("tests/interface/released.txt"));
}

/* The lines that contain part, and are not among the others. */
static const char *lines_missing(char *lines, const char *part, const char *others)
{
    const char *all = test_format("\n%s", others);
    const char *missing = "";
    char *rest;

    for (char *line = strtok_r(lines, "\n", &rest); line != NULL; line = strtok_r(NULL, "\n", &rest)) {
        if (strstr(line, part) != NULL && strstr(all, test_format("\n%s\n", line)) == NULL)
            missing = test_format("%s%s; ", missing, line);
    }
    return missing;
}

START_TEST(every_released_name_is_still_there)
{
    ASSERT_CONTAINS(released_names(), "symbol gem_commit@@GEMPOOL_1\n");
    ck_assert_str_eq(lines_missing(released_names(), "", present_names()), "");
    ck_assert_str_eq(lines_missing(test_format("symbol gem_gone@@GEMPOOL_1\n"), "", present_names()),
                     "symbol gem_gone@@GEMPOOL_1; ");
}
END_TEST

START_TEST(no_symbol_joins_a_released_version)
{
    ck_assert_str_eq(lines_missing(present_names(), "@@GEMPOOL_1", released_names()), "");
}
END_TEST

START_TEST(every_exported_symbol_is_in_a_public_header)
{
    const char *headers =
        test_succeeded(TEST_RUN("sh", "-c", "cat \"$0\"/*.h", test_source("include/gempool")), "cat");
    int count = 0;

    for (const char *at = present_names(); (at = strstr(at, "symbol ")) != NULL; count++) {
        at += strlen("symbol ");

        const char *name = test_format("%.*s(", (int)strcspn(at, "@\n"), at);
        ck_assert_msg(strstr(headers, name) != NULL, "%s) is exported, but not declared", name);
    }
    ck_assert_int_gt(count, 200);
}
END_TEST

/* Writes a file of one #include into the test's folder, and returns its path. */
static const char *plant(const char *file, const char *include)
{
    const char *path = test_format("%s/%s", test_folder(), file);

    test_succeeded(TEST_RUN("sh", "-c", "mkdir -p \"${0%/*}\"", path), "mkdir");
    test_write_file(path, test_format("#include %s\n", include));
    return path;
}

static struct test_outcome check_one(const char *file, const char *include)
{
    const char *path = plant(file, include);
    struct test_outcome outcome = TEST_RUN(test_source("scripts/check-layers"), test_folder());
    test_write_file(path, "");
    return outcome;
}

START_TEST(no_include_goes_up_the_layers)
{
    static const char *const wrong[][2] = {{"db/core/a.c", "\"db/wire/key.h\""},
                                           {"db/session/a.h", "\"db/stone/stone.h\""},
                                           {"db/stone/a.c", "\"db/session/link.h\""},
                                           {"db/stone/a.c", "<db.h>"},
                                           {"db/objects/a.c", "<fcgi-worker/http/json.h>"},
                                           {"fcgi-worker/http/a.c", "\"fcgi-worker/app/app.h\""},
                                           {"fcgi-worker/gem/a.c", "\"control/base/files.h\""},
                                           {"fcgi-worker/gem/a.c", "\"../../control/base/files.h\""},
                                           {"control/base/a.c", "\"control/config/settings.h\""},
                                           {"control/a.c", "\"control/base/files.h\""},
                                           {"kit/a.c", "\"tests/support/home.h\""},
                                           {"db/stone/a.c", "\"db/cluster/member.h\""},
                                           {"fcgi-worker/tasks/a.c", "\"fcgi-worker/web/pages.h\""},
                                           {"fcgi-worker/new/a.c", "\"db/core/log.h\""},
                                           {"examples/a.c", "\"db/core/log.h\""},
                                           {"db/new/a.c", "\"db/core/log.h\""}};

    test_succeeded(TEST_RUN(test_source("scripts/check-layers")), "check-layers");
    ck_assert_int_eq(check_one("db/wire/a.c", "\"db/core/log.h\"").status, 0);
    for (size_t i = 0; i < sizeof wrong / sizeof wrong[0]; i++) {
        struct test_outcome outcome = check_one(wrong[i][0], wrong[i][1]);
        ck_assert_msg(outcome.status == 1, "%s may include %s", wrong[i][0], wrong[i][1]);
        ASSERT_CONTAINS(outcome.out, test_format("%s:1:", wrong[i][0]));
    }
}
END_TEST

/* Each folder includes from the next. All are in one layer, so only the search for cycles can refuse them. */
static const char *const rings[][5] = {{"kit/a", "kit/b", "kit/a"},
                                       {"kit/a", "kit/b", "kit/c", "kit/a"},
                                       {"kit", "kit/a", "kit"},
                                       {"control/data/a/x", "control/data/b/y", "control/data/a/z"},
                                       {"db/core/a/b/x", "db/core/a/b/y", "db/core/a/b/x"},
                                       {"tests/a", "tests/b", "tests/a"}};

START_TEST(no_folders_include_each_other_in_a_cycle)
{
    const char *const *ring = rings[_i];
    size_t last = 0;

    for (; ring[last + 2] != NULL; last++)
        plant(test_format("%s/a.c", ring[last]), test_format("\"%s/a.h\"", ring[last + 1]));
    test_succeeded(TEST_RUN(test_source("scripts/check-layers"), test_folder()), "check-layers");

    struct test_outcome outcome =
        check_one(test_format("%s/a.c", ring[last]), test_format("\"%s/a.h\"", ring[last + 1]));
    ck_assert_int_eq(outcome.status, 1);
    ASSERT_CONTAINS(outcome.out, test_format("%s/a.c:1:", ring[0]));
    ASSERT_CONTAINS(outcome.out, test_format("%s/a.c:1:", ring[last]));
    ASSERT_CONTAINS(outcome.out, "is part of a cycle");
}
END_TEST

Suite *test_suite(void)
{
    Suite *suite = suite_create("interface");
    TCase *tests = test_case(suite, "interface");

    tcase_add_test(tests, every_released_name_is_still_there);
    tcase_add_test(tests, no_symbol_joins_a_released_version);
    tcase_add_test(tests, every_exported_symbol_is_in_a_public_header);
    tcase_add_test(tests, no_include_goes_up_the_layers);
    tcase_add_loop_test(tests, no_folders_include_each_other_in_a_cycle, 0, sizeof rings / sizeof rings[0]);
    return suite;
}
