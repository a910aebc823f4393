/* Serving examples/faults.c or unruly.c, and reading what they left behind. */
#ifndef TESTS_FAULTS_SERVE_H
#define TESTS_FAULTS_SERVE_H

#include <signal.h>

#include "tests/system/site.h"

#define EXAMPLE "examples/.libs/faults.so"
#define UNRULY "tests/faults/.libs/unruly.so"

static inline void serve_faulty(const char *module, int gems, const char *const *settings)
{
    const char *all[8] = {"stack-variables=no", "maintenance=no"};

    for (size_t i = 0; settings != NULL && settings[i] != NULL; i++)
        all[i + 2] = settings[i];
    site_serve(test_home_new(), test_built(module), gems, all);
}

static inline long stored_count(void)
{
    return number_in_text(http_ok(http_ask(site.client, "GET /count")), "value");
}

static inline bool is_logged(const char *text)
{
    return strstr(site_gem_log(0), text) != NULL;
}

/* The object log's entries with this in their label, as JSON. */
static inline char *entries(const char *text)
{
    return GEMPOOL_OK(site.home, "log", "--json", "--text", text);
}

#define FRAME(function) test_format("\"function\":\"%s\"", function)

static inline void await_replacement(pid_t old)
{
    WAIT_UNTIL(!test_process_alive(old) && site_gem_pid(0) != old && test_process_alive(site_gem_pid(0)));
}

static inline pid_t freeze_stone(void)
{
    pid_t stone = test_home_pid(site.home, "stone");

    ck_assert_int_gt(stone, 0);
    ck_assert_int_eq(kill(stone, SIGSTOP), 0);
    WAIT_UNTIL(strstr(test_read_file(test_format("/proc/%d/stat", (int)stone)), ") T ") != NULL);
    return stone;
}

/* The request line that has unruly.c take these steps. */
static inline char *steps(const char *list)
{
    return test_format("POST /do?in=%s&steps=%s", test_folder(), list);
}

/* The same steps, on the route that has its own timeout. */
static inline char *own_steps(const char *list)
{
    return test_format("POST /own%s", strchr(steps(list), '?'));
}

#endif
