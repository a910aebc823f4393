/* Kills and freezes the processes of one test's home at random, while the operator's commands run on it. */
#ifndef TESTS_TORTURE_INJECTOR_H
#define TESTS_TORTURE_INJECTOR_H

#include <stdint.h>

#include "tests/support/home.h"

struct backup {
    const char *path; /* NULL if none has succeeded */
    int64_t began;    /* on the clock of histories */
    int64_t ended;
};

/* The server must be running, with so many gems on the ports from the home's first. */
struct injector *injector_new(struct test_home *home, const char *server, int gems, uint64_t seed);

/* Does one more harm, and perhaps starts a command. It may return with processes dead or frozen. */
void injector_strike(struct injector *injector);

/* Thaws what is due, and notes the commands that have ended. Call it every few milliseconds. */
void injector_tend(struct injector *injector);

/* How many processes it has killed. */
long injector_kills(const struct injector *injector);

/* Thaws all, and waits for the commands and the server. */
void injector_heal(struct injector *injector);

/* After that, each command must succeed. */
void injector_confirm(const struct injector *injector);

/* The last backup that succeeded before injector_heal. */
struct backup injector_backup(const struct injector *injector);

/* What it did, in a few lines. */
char *injector_summary(const struct injector *injector);

#endif
