/*
 * A model of records and of the commits that a gem has sent, for interleaving.c. It shares no code with the
 * real ones, and predicts every read and every verdict exactly. A unit is one key, and sets of them are
 * masks.
 */
#ifndef TESTS_DB_INTERLEAVING_H
#define TESTS_DB_INTERLEAVING_H

#include <stdbool.h>
#include <stdint.h>

#include "db/wire/message.h"

enum {
    UNITS = 48,
    FIRST_SUM = 40, /* this and later units are only added to, and the earlier ones put and deleted */
    COMMIT_ROOM = 8192,
    DEPENDENCY_ROOM = 512
};

#define BIT(unit) ((uint64_t)1 << (unit))

/* A value of 0 is no record. Of a sum, it is the amount added. */
struct changes {
    uint64_t units;
    int64_t values[UNITS];
};

struct model_transaction {
    int view;         /* how many accepted commits it has */
    uint64_t through; /* over those, it sees the gem's commits that are numbered up to this; or 0 */
    uint64_t after;   /* and above this */
    bool serializable;
    struct changes changes;
    uint64_t reads;
    int dependency_count;
    uint64_t dependencies[DEPENDENCY_ROOM];
};

/* What a transaction finds under a key. With asserted, that is added to its reads. */
int64_t model_get(struct model_transaction *transaction, int unit, bool asserted);

/* The first unit with a record, going from one to another inclusive, in either direction; or -1. */
int model_seek(struct model_transaction *transaction, int from, int to);

/* Whether it has read from a commit that the gem knows to be refused. */
bool model_is_doomed(const struct model_transaction *transaction);

/* Whether any accepted commit after one view, and in another, is the gem's. */
bool model_has_sent_between(int view, int later_view);

/* Judges the next commit to reach the stone, which is the gem's with that number, or with 0 another's. */
enum outcome model_commit(const struct model_transaction *transaction, uint64_t sequence);

/* The gem hears a verdict. Returns the outcome that it should have. */
enum outcome model_hear(uint64_t sequence);

/*
 * Whether the gem is sure to know of every commit that the refusals so far have doomed. It may not know of
 * one that is doomed only through another, since it forgets commits that no transaction sees.
 */
bool model_is_certain(void);

/* After a new stone has said whether an unanswered commit landed. Call it in order of sequence. */
void model_recover(uint64_t sequence, bool landed);

/* How many commits have been accepted, and how many of those a new view must have. */
int model_accepted(void);
int model_acknowledged(void);

/* Counts the times that commits have dropped out of open transactions' sight. */
int model_refusals_heard(void);

#endif
