/* Asks a running stone how it is, without logging in or starting one. */
#ifndef DB_SESSION_PROBE_H
#define DB_SESSION_PROBE_H

#include <stdbool.h>
#include <stdint.h>

struct stone_facts {
    int64_t pid;
    int64_t epoch;
    int64_t newest;
    int64_t durable;
    int64_t sessions;
    int64_t continuations;
    int64_t continuation_history; /* commits since the oldest began */
    int64_t backlog;              /* commits since the oldest view that a session holds */
    bool full;                    /* for either of these, it refuses writes */
    bool damaged;
};

/* False if no stone of this wire version answers within two seconds. */
bool stone_probe(const char *home, struct stone_facts *facts);

#endif
