/*
 * Clients of lists.c, which append unique values, read, and write down a history. They know only HTTP ports,
 * and nothing of what is being done to the servers behind them.
 */
#ifndef TESTS_TORTURE_CLIENTS_H
#define TESTS_TORTURE_CLIENTS_H

#include "tests/torture/checker.h"

struct clients_options {
    gem_isolation isolation; /* each has lists of its own, so two sets of clients can share a site */
    const int *ports;        /* clients take these in turn */
    int port_count;
    int count;
    int pause_ms; /* each client's mean pause between requests */
    uint64_t seed;
    const char *path; /* of the history */
};

/* "serializable" or "snapshot". */
const char *isolation_name(gem_isolation isolation);

/* The clock of histories, in microseconds. */
int64_t history_now(void);

struct clients *clients_start(struct clients_options options);

/* How many transactions that append have been acknowledged. */
long clients_progress(const struct clients *clients);

/* Returns once each has ended its request. */
void clients_stop(struct clients *clients);

/* After that, reads every list from a copy of the repository that was made between two times. */
void clients_read_copy(struct clients *clients, int port, int64_t began, int64_t ended);

/*
 * Lastly, reads every list from the repository itself, and checks the history. The report also has the first
 * reply that no fault explains, such as a 500.
 */
struct findings clients_check(struct clients *clients, int port);

#endif
