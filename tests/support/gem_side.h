/* For tests that drive a gem's pipeline of transactions themselves, with no gem around it. */
#ifndef TESTS_SUPPORT_GEM_SIDE_H
#define TESTS_SUPPORT_GEM_SIDE_H

#include "db/transaction/pipeline.h"
#include "tests/support/objects.h"

struct gem_side {
    gem_session *session;
    struct pipeline *pipeline;
};

/* Logs in to test_repository, whose stone must be running. It lasts until the test ends. */
struct gem_side gem_side_new(bool shared_memory);

/* Begins a transaction, which takes no locks, and makes it current. */
struct transaction *gem_side_begin(struct gem_side gem, gem_isolation isolation, bool sees_sent);

void gem_side_end(struct transaction *transaction);

/* Submits a transaction and ends it. A small commit stays queued until the link is next used. */
uint64_t gem_side_submit(struct gem_side gem, struct transaction *transaction);

/* Takes events until that commit's verdict, and gives its outcome. */
enum outcome gem_side_await(struct gem_side gem, uint64_t sequence);

#endif
