/*
 * The test kit: runs an application in real gems on a throwaway repository, without nginx, for a program in
 * any test framework. Build with `pkg-config --cflags --libs gempool-test`.
 *
 * Under test, nothing happens by itself: the clock stands still, and tasks and periodic jobs wait to be run.
 * When the kit cannot do as it is asked, or has waited two minutes, it raises Error. One thread at a time may
 * use a test. Lists end with NULL, and NULL is an empty list.
 */
#ifndef GEMPOOL_TEST_H
#define GEMPOOL_TEST_H

#include <gempool/session.h>

typedef struct gem_test gem_test;
typedef struct gem_test_visitor gem_test_visitor;
typedef struct gem_test_reply gem_test_reply;

/*
 * Starts the application, which is any file that --app takes, with settings as "KEY=VALUE". It returns once
 * the migrations have run, and raises Error with the cause if the application does not start.
 */
gem_test *gem_test_start(const char *app, const char *const *settings);

/*
 * Stops the gems, removes the repository, and frees the test with its visitors, replies and session. A
 * program that ends or crashes first is cleaned up after. $GEMPOOL_TEST_KEEP keeps the files. NULL is fine.
 */
void gem_test_stop(gem_test *test);

/* Replaces the gems and keeps the repository: with another file unless app is NULL, and changed settings. */
void gem_test_restart(gem_test *test, const char *app, const char *const *settings);

/* The home, for the gempool command or gem_login. */
const char *gem_test_home(gem_test *test);

/* The last megabyte of each gem's text log, which has the cause of a 500. It lasts until the next call. */
const char *gem_test_log(gem_test *test);

/*
 * Makes the test's own session current, aborts, and returns it: so gem_root() shows every commit so far.
 * gem_commit() stores changes. gem_now_ms() in this program is then this test's, as after gem_test_start.
 */
gem_session *gem_test_look(gem_test *test);

/* A client with a cookie jar of its own. */
gem_test_visitor *gem_test_new_visitor(gem_test *test);

/*
 * Sends a request and waits for the reply. target is the path and query, escaped as in a URL. headers are a
 * name, its value, a name, and so on; a Cookie among them is sent in place of the jar's. body is nil, a
 * string or bytes; without a Content-Type it is sent as JSON if it begins with { or [, else as a form.
 * Redirects are not followed. If the gem dies without a word, the status is 502. The reply lasts until it is
 * freed or the test stops.
 */
gem_test_reply *gem_test_send(gem_test_visitor *visitor, const char *method, const char *target,
                              const char *const *headers, gem_value body);

/* The same for the usual cases. body may be NULL. */
gem_test_reply *gem_test_get(gem_test_visitor *visitor, const char *target);
gem_test_reply *gem_test_post(gem_test_visitor *visitor, const char *target, const char *body);

int gem_test_status(const gem_test_reply *reply);
const char *gem_test_text(const gem_test_reply *reply); /* the body, and a NUL */
size_t gem_test_size(const gem_test_reply *reply);      /* of the body */

/* The first header of that name, in any letter case, or NULL; and all of them, listed as for a request. */
const char *gem_test_header(const gem_test_reply *reply, const char *name);
const char *const *gem_test_headers(const gem_test_reply *reply);

void gem_test_free_reply(gem_test_reply *reply);

/* The value of a cookie in the jar as it is sent, or NULL. It lasts until the visitor's next request. */
const char *gem_test_cookie(gem_test_visitor *visitor, const char *name);

/*
 * The clock of gem_now_ms, web sessions, cookies, idempotency keys, tasks and periodic jobs. It begins at the
 * real time. Timeouts, the log and the stone (so continuation-lifetime and retention) keep to real time.
 */
int64_t gem_test_now_ms(gem_test *test);
void gem_test_set_clock(gem_test *test, int64_t time_ms);
void gem_test_advance_clock(gem_test *test, int64_t ms);

/*
 * Runs the tasks that are due, and those that they submit, until none is due or running. Returns the number
 * of attempts. One that fails is due again when the clock has been moved past its backoff.
 */
int64_t gem_test_run_tasks(gem_test *test);

/* Lets tasks run as they come due, which a request that awaits one needs; or holds them back again. */
void gem_test_release_tasks(gem_test *test, bool released);

/* Runs each periodic job that is due, gempool's own too. Returns how many of the application's ran. */
int64_t gem_test_run_jobs(gem_test *test);

/*
 * From now on, the transaction of every handler and periodic step is thrown away and run again this
 * many times before it commits, as if it had met conflicts. From 0 to 50.
 */
void gem_test_force_reruns(gem_test *test, int count);

#endif
