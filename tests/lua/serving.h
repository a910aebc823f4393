/* `gempool serve` in the background, as the site. */
#ifndef TESTS_LUA_SERVING_H
#define TESTS_LUA_SERVING_H

#include <signal.h>

#include "tests/system/site.h"

static inline int count_in(const char *text, const char *part)
{
    int count = 0;

    for (const char *at = text; at != NULL && (at = strstr(at, part)) != NULL; at++)
        count++;
    return count;
}

static inline struct test_process serving_start(const char *file)
{
    site.home = test_home_new();
    site.home->http_port = test_free_ports(1);

    struct test_process serve =
        GEMPOOL_SPAWN(site.home, "serve", file, "--listen", test_format("%d", site.home->http_port),
                      "--ports", test_format("%d", test_free_ports(1)));
    WAIT_UNTIL(count_in(test_read_file(serve.out_path), "Serving") > 0 || !test_process_alive(serve.pid));
    ck_assert_msg(test_process_alive(serve.pid), "%s", test_read_file(serve.err_path));
    site.client = http_client_new(site.home->http_port);
    return serve;
}

/* Saves a file, and waits until the new code alone is serving. */
static inline void serving_save(struct test_process serve, const char *file, const char *text)
{
    int reloads = count_in(test_read_file(serve.out_path), "Reloaded");

    test_write_file(file, text);
    WAIT_UNTIL(count_in(test_read_file(serve.out_path), "Reloaded") > reloads);
}

static inline void serving_stop(struct test_process serve)
{
    kill(serve.pid, SIGINT);
    test_succeeded(test_finish(serve), "serve");
}

#endif
