/*
 * A history: what clients asked of a set of lists, and what they were told. It is text, a transaction a line:
 *
 *     BEGAN ENDED OUTCOME STEP...        1200 1350 ok r7:3,5 a7:9 r8:
 *
 * The times are on one clock, from before the request was sent to after its reply came. The step a7:9 appends
 * 9 to list 7, and no value is appended twice. The step r7:3,5 read list 7 and saw 3 and 5.
 */
#ifndef TESTS_TORTURE_HISTORY_H
#define TESTS_TORTURE_HISTORY_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>
#include <talloc.h>

enum fate {
    FATE_OK,      /* "ok": it was acknowledged */
    FATE_FAILED,  /* "failed": it was said to have had no effect */
    FATE_UNKNOWN, /* "unknown": it may commit at any time after it began, or never */
    FATE_FINAL,   /* "final": a read after all else had ended. Every list needs one */
    FATE_COUNT
};

extern const char *const fate_names[FATE_COUNT];

struct step {
    bool appends;
    size_t list;
    size_t count; /* 1 for an append */
    const int64_t *values;
};

struct transaction {
    int64_t began;
    int64_t ended;
    enum fate fate;
    size_t count;
    struct step *steps;
    const char *line;
};

struct history {
    size_t count;
    struct transaction *transactions;
    size_t lists; /* one more than the highest number of a list */
};

/* Fails the test at a line that makes no sense. */
struct history *history_parse(TALLOC_CTX *owner, const char *text);

/* Whether its reads are to be believed. */
static inline bool was_answered(const struct transaction *transaction)
{
    return transaction->fate == FATE_OK || transaction->fate == FATE_FINAL;
}

#endif
