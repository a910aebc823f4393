/* For tests of sessions and objects: logging in to a throwaway home, and expecting exceptions. */
#ifndef TESTS_SUPPORT_OBJECTS_H
#define TESTS_SUPPORT_OBJECTS_H

#include <gempool.h>

#include "tests/support/home.h"

/* The home that test_login uses, made on first use. */
struct test_home *test_repository(void);

/* Writes the home's stone.conf. Call it before the first login. */
void test_stone_settings(const char *text);

/* A new current session, which lasts until gem_logout or the end of the test. */
gem_session *test_login(gem_isolation isolation);

void test_commit(void);

/* Stores an object under a name in the root, and commits. */
gem_object *test_publish(const char *name, gem_object *object);

/* A new object with one slot, "value". */
gem_object *test_box(int64_t value);

pid_t test_stone_pid(void);

/* Kills the stone with SIGKILL, and waits until the supervisor has replaced it. */
void test_kill_stone(void);

/* Runs a function in a child process, which must log in for itself. test_join fails unless it returned. */
pid_t test_fork(void (*body)(int number), int number);
void test_join(pid_t child);

/* Fails unless the function raises that class, with a message that contains the text. */
void test_raises(gem_callback *body, void *data, const char *class_name, const char *text);

/* Defines a callback from statements. */
#define MISUSE(name, ...)                                                                                    \
    static void name(void *data)                                                                             \
    {                                                                                                        \
        (void)data;                                                                                          \
        __VA_ARGS__;                                                                                         \
    }

/* One misuse, for a table of them. */
struct test_misuse {
    gem_callback *body;
    const char *class_name;
    const char *text;
};

/* The next number below limit from a seeded generator. */
uint32_t test_random(uint64_t *state, uint32_t limit);

#endif
