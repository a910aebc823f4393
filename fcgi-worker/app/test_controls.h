/*
 * The numbers by which the test kit steers its gems, in a file of the home that all of them map. Only the kit
 * and test_hooks.c include this: the gem's own code goes through test_hooks.h.
 */
#ifndef FCGI_WORKER_APP_TEST_CONTROLS_H
#define FCGI_WORKER_APP_TEST_CONTROLS_H

#include <stdatomic.h>
#include <stdbool.h>
#include <stdint.h>

#define TEST_CONTROLS_FILE "test-controls"

struct test_controls {
    /* The kit writes these. */
    _Atomic int64_t now_ms;
    atomic_int reruns;
    atomic_bool tasks_released;
    _Atomic int64_t job_rounds_asked;

    /* The gems write these. */
    _Atomic int64_t job_rounds_done;
    _Atomic int64_t jobs_begun;
    _Atomic int64_t attempts_begun;
};

/* Maps the home's file, or creates it. NULL with errno. */
struct test_controls *test_controls_open(const char *home, bool create);
void test_controls_close(struct test_controls *opened);

/* Makes this process's hooks and gem_now_ms follow these controls, until they are closed. */
void test_controls_use(struct test_controls *opened);

#endif
