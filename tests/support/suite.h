/* What every test program shares: its entry point, a scratch folder, and waiting on a condition. */
#ifndef TESTS_SUPPORT_SUITE_H
#define TESTS_SUPPORT_SUITE_H

#include <check.h>
#include <stdbool.h>
#include <string.h>
#include <talloc.h>

/* Defined by each test program. */
Suite *test_suite(void);

/* Adds a case whose tests may each take a minute, with test_context() and test_folder() ready. */
TCase *test_case(Suite *suite, const char *name);

/* Memory that lasts until the test ends. */
TALLOC_CTX *test_context(void);

/* An empty folder of this test's own. It is removed when the program ends, whether or not the test passed. */
const char *test_folder(void);

/* printf into test_context(). */
char *test_format(const char *format, ...) __attribute__((format(printf, 1, 2)));

/* The path of a file in the build tree, or in the source tree. */
char *test_built(const char *name);
char *test_source(const char *name);

void test_write_file(const char *path, const char *text);

/* The file's text, or NULL when it cannot be read. */
char *test_read_file(const char *path);

/* Pauses between two looks at a condition. False once 30 seconds have gone by; *started begins as 0. */
bool test_keep_waiting(long long *started);

#define WAIT_UNTIL(condition)                                                                                \
    for (long long started_ = 0; !(condition);)                                                              \
    ck_assert_msg(test_keep_waiting(&started_), "gave up waiting for: %s", #condition)

#define ASSERT_CONTAINS(text, part)                                                                          \
    do {                                                                                                     \
        const char *text_ = (text);                                                                          \
        const char *part_ = (part);                                                                          \
        ck_assert_msg(text_ != NULL && strstr(text_, part_) != NULL, "no \"%s\" in: %.2000s", part_,         \
                      text_ != NULL ? text_ : "(null)");                                                     \
    } while (0)

#endif
