/*
 * A model of a small repository and its sessions, which shares no code with the real ones. A transaction is a
 * copy of the world and a list of effects. What conflicts is a unit, and sets of units or objects are masks.
 */
#ifndef TESTS_CONCURRENCY_MODEL_H
#define TESTS_CONCURRENCY_MODEL_H

#include <gempool.h>

enum {
    SESSIONS = 4,
    EMPLOYEES = 8,
    DEPARTMENTS = 3,
    KEYS = 8,
    ELEMENTS = 3,
    BADGES = 6,
    EFFECT_LIMIT = 64,
    QUEUE_ROOM = 128,
    ABSENT = -1
};

/* The objects: employees, departments, then one of each kind of collection. Each is a unit too. */
enum unit {
    EMPLOYEE,
    DEPARTMENT = EMPLOYEE + EMPLOYEES,
    ARRAY = DEPARTMENT + DEPARTMENTS, /* its value has a decimal digit for each element */
    COUNTER,
    STAFF, /* a dict of employees. The value of this and the next two is the size */
    BAG,
    QUEUE,
    OBJECTS,
    KEY = OBJECTS, /* which employee the staff has under it */
    ELEMENT = KEY + KEYS,
    HEAD = ELEMENT + ELEMENTS, /* written by taking a committed element from the queue */
    TAIL,                      /* by leaving a new one in it */
    BY_PAY,                    /* whether the staff has the index "department.name, salary" */
    BY_BADGE,                  /* and the unique one, "badge" */
    BADGE,
    UNITS = BADGE + BADGES
};

/* Every unit has a VALUE. An employee's is the salary, and a department's the name. */
enum slot {
    VALUE,
    WORKS_IN,
    WEARS,
    SLOTS
};

#define BIT(unit) ((uint64_t)1 << (unit))
#define BITS(unit, count) ((BIT(count) - 1) << (unit))

struct world {
    int64_t at[UNITS][SLOTS];
    char queue[QUEUE_ROOM];
    char appended[EFFECT_LIMIT + 1]; /* to the queue, and not yet committed */
};

struct effect {
    enum {
        SET,
        ADD,
        APPEND,
        TAKE_COMMITTED,
        TAKE_APPENDED
    } code;
    int unit;
    enum slot slot;
    int64_t value;
    int64_t least; /* that an ADD must find */
};

struct session {
    gem_session *real;
    gem_isolation isolation;
    gem_mode mode;
    int level;
    int view;
    struct world base;
    struct effect effects[EFFECT_LIMIT];
    int effect_count;
    int level_starts[GEM_LEVEL_LIMIT + 1];
    uint64_t reads;
    uint64_t strong;
    uint64_t near; /* what the upkeep of indexes may have read or written */
    bool queried;  /* an index */
    gem_lock_kind locks[OBJECTS];
    gem_release releases[OBJECTS];
};

extern struct model {
    struct world world;
    int commits;
    int written_in[UNITS];
    int near_in[UNITS];
    struct session sessions[SESSIONS];
} model;

/* The objects that a commit must report, by kind of conflict. */
struct forecast {
    uint64_t of_kind[GEM_RC_WRITE_WRITE + 1];
    bool for_good;   /* and continuing cannot help */
    bool may_depend; /* it is near another's change, so upkeep or a query of an index may conflict too */
};

/* What the session sees. */
struct world model_seen(const struct session *session);

void model_add_effect(struct session *session, struct effect effect);
uint64_t model_writes(const struct session *session);
uint64_t model_units_of(int object);

/* The units that are written by a commit that the session's view lacks. */
uint64_t model_changed(const struct session *session);

/* What an index's upkeep may use when a unit changes in that world. */
uint64_t model_near(const struct world *world, int unit);

bool model_has_duplicate(const struct world *world);

/* The strongest lock on an object, among the other sessions. */
gem_lock_kind model_others_lock(const struct session *session, int object);

struct forecast model_forecast(const struct session *session);
void model_commit(const struct session *session);
void model_take_view(struct session *session);

/* Starts the next transaction, or goes outside one. */
void model_start(struct session *session, bool inside);

/* Ends the locks that the release sets call for. */
void model_release(struct session *session, bool committed);

#endif
