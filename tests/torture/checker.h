/* Decides whether a history could have come from a repository that keeps its promises. */
#ifndef TESTS_TORTURE_CHECKER_H
#define TESTS_TORTURE_CHECKER_H

#include <gempool/session.h>

#include "tests/torture/history.h"

enum anomaly {
    ANOMALY_LOST,      /* an acknowledged append is not in the final list */
    ANOMALY_TWICE,     /* a value is there twice */
    ANOMALY_VANISHED,  /* a read saw what the final list does not begin with */
    ANOMALY_ABORTED,   /* a failed transaction's value is there */
    ANOMALY_INVENTED,  /* so is one that nobody appended to that list */
    ANOMALY_TORN,      /* a transaction is there in part, or its appends are not together and in order */
    ANOMALY_OWN_WRITE, /* a read missed its transaction's own append, or saw one that it had yet to make */
    ANOMALY_STALE,     /* a read missed what had been acknowledged, or shown, before it began */
    ANOMALY_CYCLE,     /* no order of the transactions gives the isolation */
    ANOMALY_UNREAD,    /* a list has no final read, so nothing is proved of it */
    ANOMALY_COUNT
};

extern const char *const anomaly_names[ANOMALY_COUNT];

struct findings {
    size_t anomalies[ANOMALY_COUNT]; /* the search for cycles ends at the first */
    char *report;                    /* the first of each kind; "" if the history is sound */
    size_t fates[FATE_COUNT];
    size_t landed; /* of the transactions whose fate was unknown */
};

/* The findings belong to the history. Both isolations include freshness: see docs/torture.md. */
struct findings history_check(const struct history *history, gem_isolation isolation);

#endif
