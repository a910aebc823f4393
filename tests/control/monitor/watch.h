/* What the tests of monitoring share: reading JSON, making conflicts, and opening the console. */
#ifndef TESTS_CONTROL_MONITOR_WATCH_H
#define TESTS_CONTROL_MONITOR_WATCH_H

#include <jansson.h>

#include "tests/system/site.h"

/* Parsed JSON, which lasts until the test ends. */
const json_t *parsed(const char *text);

/* The value at a path such as "servers.0.gems.1.pid", or NULL. The other two fail the test without one. */
const json_t *value_at(const json_t *value, const char *path);
long number_at(const json_t *value, const char *path);
const char *text_at(const json_t *value, const char *path);

/* Makes the site's first gem rerun one request, which writes that cell of probe.c. It needs two gems. */
void lose_one_conflict(const char *method, int cell);

/* A step of load on three of its cells. */
load_step bump_a_cell;

/* Waits for a command's first line, and returns what is between "http://127.0.0.1:" and the next space. */
char *await_address(struct test_process process);

extern struct console {
    struct test_process process;
    const char *url;
    const char *token;
    int port;
} console;

/* Starts `gempool console` on the site's home, and waits for its address. */
void open_console(void);

#endif
