/* Runs chores.c in the home of test_login, which the test then steers as a plain program. */
#ifndef TESTS_TASKS_YARD_H
#define TESTS_TASKS_YARD_H

#include "tests/support/objects.h"
#include "tests/system/site.h"
#include "tests/tasks/chores.h"

#define CHORES "chores"
#define SUBMIT(kind, ...) gem_submit(kind, __VA_ARGS__, .application = CHORES)

/* Registers a server of gems without a port. settings is NULL or SETTINGS(...). It has no maintenance gem
 * unless that is among the resources. */
void yard_register(const char *name, const char *resources, const char *const *settings);

/* Registers and starts one named "work", and logs in. */
void yard_start(const char *resources, const char *const *settings);

/* Starts a web server of two gems behind nginx, and returns a client of it. */
struct http_client *yard_serve(void);

/* A gem's pid and log, by a label such as "work-a". */
pid_t yard_pid(const char *label);
char *yard_log(const char *label);

/* Kills a gem with SIGKILL, and waits for its replacement. */
void yard_kill(const char *label);

/* These three look in a new view: at an integer in the root, a list's size, and a task's state. */
int64_t yard_number(const char *name);
int64_t yard_listed(const char *kind, gem_task_state state);
gem_task_state yard_state(gem_object *task);

/* Commits, and waits for one task. */
gem_wait_outcome yard_wait(gem_object *task);

#endif
