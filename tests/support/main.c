/* Runs the program's suite, each test in its own process and scratch folder. */
#include "tests/support/suite.h"

#include <ftw.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <time.h>
#include <unistd.h>

#include "db/core/clock.h"

/* Under /tmp whatever TMPDIR says: a home holds sockets, whose paths must be short. */
static char scratch[] = "/tmp/gempool-test-XXXXXX";
static TALLOC_CTX *context;
static char *folder;

static void begin_test(void)
{
    context = talloc_named_const(NULL, 0, "test");
    folder = test_format("%s/XXXXXX", scratch);
    ck_assert_ptr_nonnull(mkdtemp(folder));
}

TCase *test_case(Suite *suite, const char *name)
{
    TCase *tests = tcase_create(name);

    tcase_set_timeout(tests, 60);
    tcase_add_checked_fixture(tests, begin_test, NULL);
    suite_add_tcase(suite, tests);
    return tests;
}

TALLOC_CTX *test_context(void)
{
    return context;
}

const char *test_folder(void)
{
    return folder;
}

char *test_format(const char *format, ...)
{
    va_list arguments;

    va_start(arguments, format);
    char *text = talloc_vasprintf(context, format, arguments);
    va_end(arguments);
    return text;
}

static char *in_tree(const char *variable, const char *name)
{
    const char *tree = getenv(variable);

    ck_assert_msg(tree != NULL, "%s is not set: run the tests with make check", variable);
    return test_format("%s/%s", tree, name);
}

char *test_built(const char *name)
{
    return in_tree("GEMPOOL_BUILD", name);
}

char *test_source(const char *name)
{
    return in_tree("GEMPOOL_SOURCE", name);
}

void test_write_file(const char *path, const char *text)
{
    FILE *file = fopen(path, "we");

    ck_assert_msg(file != NULL, "cannot write %s", path);
    ck_assert_int_ge(fputs(text, file), 0);
    ck_assert_int_eq(fclose(file), 0);
}

char *test_read_file(const char *path)
{
    FILE *file = fopen(path, "re");
    char piece[65536];
    size_t size;

    if (file == NULL)
        return NULL;
    char *text = talloc_strdup(context, "");
    while ((size = fread(piece, 1, sizeof piece, file)) > 0)
        text = talloc_strndup_append_buffer(text, piece, size);
    fclose(file);
    return text;
}

bool test_keep_waiting(long long *started)
{
    if (*started == 0)
        *started = clock_ms();
    nanosleep(&(struct timespec){.tv_nsec = 2000000}, NULL);
    return clock_ms() - *started < 30000;
}

static int remove_entry(const char *path, const struct stat *status, int type, struct FTW *place)
{
    (void)status, (void)type, (void)place;
    remove(path);
    return 0;
}

int main(void)
{
    if (mkdtemp(scratch) == NULL) {
        perror(scratch);
        return EXIT_FAILURE;
    }
    signal(SIGPIPE, SIG_IGN);

    SRunner *runner = srunner_create(test_suite());
    srunner_run_all(runner, CK_ENV);
    bool passed = srunner_ntests_run(runner) > 0 && srunner_ntests_failed(runner) == 0;
    srunner_free(runner);

    if (getenv("GEMPOOL_TEST_KEEP") != NULL)
        printf("kept %s\n", scratch);
    else
        nftw(scratch, remove_entry, 16, FTW_DEPTH | FTW_PHYS);
    return passed ? EXIT_SUCCESS : EXIT_FAILURE;
}
