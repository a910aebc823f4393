/* Things in a gem that wait, outside any transaction, for an object to change. */
#ifndef FCGI_WORKER_SCHEDULER_SLEEPERS_H
#define FCGI_WORKER_SCHEDULER_SLEEPERS_H

#include "db/core/loop.h"
#include "db/transaction/transaction.h"

struct sleepers;

/* Its owner fills in the first group. */
struct sleeper {
    uint64_t id;
    int64_t until; /* by clock_ms */
    /* Called when the object may have changed, and once the time is up. It may remove the sleeper. */
    void (*wake)(struct sleeper *sleeper, bool timed_out);
    void *data;

    LIST_ENTRY(sleeper) link;
    bool timed_out;
};

struct sleepers *sleepers_new(TALLOC_CTX *owner, struct loop *loop, gem_session *session);

/* Changes count from when this returns, so look at the object after it. */
void sleepers_add(struct sleepers *sleepers, struct sleeper *sleeper);
void sleepers_remove(struct sleepers *sleepers, struct sleeper *sleeper);

/* Wakes those whose objects the stone has told of. Only between transactions. */
void sleepers_take_changes(struct sleepers *sleepers);

#endif
