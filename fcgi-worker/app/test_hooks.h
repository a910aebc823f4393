/*
 * Every point at which the test kit can steer or count what a gem does, apart from gem_now_ms. In a home that
 * the kit did not make, each hook does nothing and leaves the gem's own choice as it is.
 */
#ifndef FCGI_WORKER_APP_TEST_HOOKS_H
#define FCGI_WORKER_APP_TEST_HOOKS_H

#include <stdbool.h>
#include <stdint.h>

/* Looks for the kit's controls in the home. Call it before starting any thread. */
void test_hooks_start(const char *home);

/* Whether to throw away an application's transaction that has already been run again so many times. */
bool test_hook_forces_rerun(int reruns);

/* Whether this gem runs every kind of task, whatever resource the kind names: the kit starts only one. */
bool test_hook_runs_every_kind(void);

/* Whether tasks that are due must wait. */
bool test_hook_holds_tasks(void);

/*
 * Whether periodic jobs must wait: the kit lets them run only in the rounds that it asks for. If they need
 * not, and none turns out to be due or running, the same thread calls the second, which ends the round.
 */
bool test_hook_holds_jobs(void);
void test_hook_jobs_idle(void);

/* These count attempts at tasks, and runs of the application's periodic jobs. A negative count takes back. */
void test_hook_tasks_begun(int64_t count);
void test_hook_job_begun(void);

/* How long a thread may sleep that would like to for ms. Nothing wakes it when a test moves the clock. */
int test_hook_longest_sleep(int ms);

#endif
