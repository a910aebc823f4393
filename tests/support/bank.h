/* What the suites of the gempool command share: a registered bank, curl, and a check of a refusal. */
#ifndef TESTS_SUPPORT_BANK_H
#define TESTS_SUPPORT_BANK_H

#include "tests/support/home.h"

#define BANK test_built("examples/.libs/bank.so")

#define ASSERT_FAILS(outcome, expected, part)                                                                \
    do {                                                                                                     \
        struct test_outcome outcome_ = (outcome);                                                            \
        ck_assert_msg(outcome_.status == (expected), "status %d: %.1500s", outcome_.status, outcome_.err);   \
        ASSERT_CONTAINS(outcome_.err, part);                                                                 \
    } while (0)

#define CURL(...)                                                                                            \
    test_succeeded(TEST_RUN("curl", "-sS", "--noproxy", "*", "--max-time", "20", __VA_ARGS__), "curl")

static inline const char *number(int value)
{
    return test_format("%d", value);
}

/* Copies a file into test_folder(), so that the test may damage it. */
static inline const char *copy_of(const char *path, const char *name)
{
    const char *copy = test_format("%s/%s", test_folder(), name);

    test_succeeded(TEST_RUN("cp", path, copy), "cp");
    return copy;
}

/* A new home, where the server "bank" is registered with this module. */
static inline struct test_home *home_with(const char *module, int gems)
{
    struct test_home *home = test_home_new();

    home->first_port = test_free_ports(gems);
    GEMPOOL_OK(home, "register", "bank", "--app", module, "--ports",
               test_format("%d-%d", home->first_port, home->first_port + gems - 1));
    return home;
}

static inline pid_t bank_gem(const struct test_home *home, int index)
{
    return test_gem_pid(home, "bank", home->first_port + index);
}

#endif
