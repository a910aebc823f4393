/* What the tests of deployment share: scripts, text from the docs, other users, and load across a restart. */
#ifndef TESTS_DEPLOY_HOST_H
#define TESTS_DEPLOY_HOST_H

#include <stdio.h>
#include <stdlib.h>
#include <sys/stat.h>
#include <unistd.h>

#include "tests/support/bank.h"
#include "tests/system/site.h"

#define SHELL(...) test_succeeded(TEST_RUN("sh", "-ec", test_format(__VA_ARGS__)), #__VA_ARGS__)

/* Runs a program as an account that Debian always has. */
#define RUN_AS(user, group, ...)                                                                             \
    TEST_RUN("setpriv", "--reuid", user, "--regid", group, "--clear-groups", __VA_ARGS__)

/* Whether to add the tests that act as other users. */
static inline bool can_change_user(const char *what)
{
    if (geteuid() != 0)
        printf("Skipped, for want of root: %s\n", what);
    return geteuid() == 0;
}

/* Lets other users pass through test_folder(). */
static inline void open_test_folder(void)
{
    ck_assert_int_eq(chmod(test_folder(), 0755), 0);
    ck_assert_int_eq(chmod(site_file(".."), 0711), 0);
}

/* Administrators' programs are not on every user's PATH. */
static inline void search_sbin(void)
{
    setenv("PATH", test_format("%s:/usr/sbin:/sbin", getenv("PATH")), 1);
}

static inline const char *replaced(const char *text, const char *old, const char *new)
{
    const char *done = "";

    for (const char *at; (at = strstr(text, old)) != NULL; text = at + strlen(old))
        done = test_format("%s%.*s%s", done, (int)(at - text), text, new);
    return test_format("%s%s", done, text);
}

static inline const char *socket_folder(void)
{
    return site_file("sockets");
}

static inline const char *bind_to_sockets(void)
{
    return test_format("bind=unix:%s", socket_folder());
}

static inline void count_one(struct load *load, struct http_client *client, unsigned *seed)
{
    struct http_reply reply = http_ask(client, "POST /counter");

    (void)seed;
    if (reply.status != 200)
        load_fail(load, reply);
}

/* No request fails, and each counts once. The bank's counter must be at 0. */
static inline void restart_under_load(const struct test_home *home, int port)
{
    struct load *load = load_start(port, 8, 20000, count_one);

    load_await(load, 50);
    GEMPOOL_OK(home, "restart");
    load_await(load, 50);
    long counted = load_stop(load);
    ck_assert_int_eq(number_in_text(http_ok(http_ask(http_client_new(port), "GET /counter")), "value"),
                     counted);
}

#endif
