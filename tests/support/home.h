/*
 * A throwaway home, the gempool command and a real nginx, for tests. Everything lives in test_context().
 * Whatever a test starts after test_home_new() is stopped when it ends, even if it fails or times out.
 */
#ifndef TESTS_SUPPORT_HOME_H
#define TESTS_SUPPORT_HOME_H

#include <sys/types.h>

#include "tests/support/suite.h"

struct test_home {
    const char *path;
    int first_port;  /* set by test_home_serve(): the gems have this port and the next ones */
    int http_port;   /* set by test_home_nginx(), like the two below */
    const char *url; /* http://127.0.0.1:PORT */
    pid_t nginx;
};

struct test_outcome {
    int status; /* the exit status, or 128 plus the signal */
    char *out;
    char *err;
};

struct test_process {
    pid_t pid;
    const char *out_path;
    const char *err_path;
};

/* Names a new home in test_folder(). The first command creates it. */
struct test_home *test_home_new(void);

/* Starts a program, found on PATH, with its output going to files. The arguments end with NULL. */
struct test_process test_spawn(const char *const *arguments);
struct test_outcome test_finish(struct test_process process);

#define TEST_RUN(...) test_finish(test_spawn((const char *const[]){__VA_ARGS__, NULL}))

/* The gempool command on a home: in the background, to its end, or to an end that must be status 0. */
#define GEMPOOL_SPAWN(home, ...)                                                                             \
    test_spawn((const char *const[]){test_built("gempool"), "--home", (home)->path, __VA_ARGS__, NULL})
#define GEMPOOL(home, ...) test_finish(GEMPOOL_SPAWN(home, __VA_ARGS__))
#define GEMPOOL_OK(home, ...) test_succeeded(GEMPOOL(home, __VA_ARGS__), #__VA_ARGS__)

/* Fails the test unless the status is 0. Returns the standard output. */
char *test_succeeded(struct test_outcome result, const char *what);

/* The first of count consecutive free ports, which no other running test will be given. */
int test_free_ports(int count);

/* Whether something accepts connections on this loopback port. */
bool test_port_answers(int port);

/* The pid in run/LABEL.pid ("stone", "supervisor"), or in run/NAME-PORT.pid; 0 without such a file. */
pid_t test_home_pid(const struct test_home *home, const char *label);
pid_t test_gem_pid(const struct test_home *home, const char *name, int port);

/* False for a zombie, and for pid 0. */
bool test_process_alive(pid_t pid);

/* Whether this test started it, directly or not. A pid from a file may have been reused. */
bool test_process_is_ours(pid_t pid);

/* The path of the native nginx. */
const char *test_nginx_program(void);

/* Starts nginx in front of a registered server, and waits for it. GEMPOOL_TEST_NGINX=docker uses Docker. */
void test_home_nginx(struct test_home *home, const char *name);

/* Registers a module on free ports and starts it behind nginx. settings: NULL, or "KEY=VALUE"s then NULL. */
void test_home_serve(struct test_home *home, const char *name, const char *module, int gems,
                     const char *const *settings);

#endif
