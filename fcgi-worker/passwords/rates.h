/*
 * Counts events by key, against a rate. The counts are outside the repository, so an abort undoes none. All
 * the gems of a server on this host share them, in a table of fixed size. Any thread may call these.
 */
#ifndef FCGI_WORKER_PASSWORDS_RATES_H
#define FCGI_WORKER_PASSWORDS_RATES_H

#include "db/core/buffer.h"
#include "fcgi-worker/app/launch.h"

/* This many events at once, and after that one in each interval. A key is always used with the same rate. */
struct rate {
    int64_t count;
    int64_t interval_ms;
};

/* The gem's main thread calls it before the rest. Further calls do nothing. */
void rates_open(const struct launch *launch);

/* The key for a name within another key, or within any number that tells one use of this table from another.
 */
uint64_t rate_key(uint64_t within, struct slice name);

/* How long the events so far take to be forgotten, at one in each interval. */
int64_t rate_backlog(uint64_t key, struct rate rate);

/* How long until one more event is within the rate: 0 for now, and never more than the interval. */
int64_t rate_wait(uint64_t key, struct rate rate);

/* Counts an event, or with -1 takes one back. */
void rate_add(uint64_t key, struct rate rate, int events);

#endif
