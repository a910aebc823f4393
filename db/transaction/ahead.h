/*
 * Lets a plain session send commits ahead: it goes on to the next transaction without a verdict, so that many
 * share one flush. They all keep the view of the first, and each sees those before it as sent commits. Each
 * must read something that the one before it wrote, so that after one refusal all the rest are refused.
 *
 * Any public function that ends a transaction or moves its view first calls ahead_wait. A transaction that
 * needs a view with the sent commits in it escapes, with the session as its tag.
 */
#ifndef DB_TRANSACTION_AHEAD_H
#define DB_TRANSACTION_AHEAD_H

#include "db/transaction/transaction.h"

enum {
    AHEAD_LIMIT = COMMIT_WINDOW - 2
};

/* Whether the session's open transaction could be sent ahead. */
bool ahead_is_possible(gem_session *session);

/* Whether commits have been sent ahead, and nothing has waited for them yet. */
bool ahead_is_open(const gem_session *session);

/* Runs the hooks, sends the transaction and begins the next. False is a veto. It raises as gem_commit does.
 */
bool ahead_commit(gem_session *session);

/*
 * Whether more may follow: there is room, and no refusal or loss of the stone is known. With confirm, it
 * first waits until the stone has judged every commit, though not for the disk.
 */
bool ahead_may_go_on(gem_session *session, bool confirm);

/*
 * Waits for every verdict, and asks the next stone if this one is lost. It never raises. Nothing more can be
 * sent ahead until ahead_end.
 */
void ahead_wait(gem_session *session);

/* Whether ahead_wait could not confirm every commit. */
bool ahead_has_failed(const gem_session *session);

struct ahead_outcome {
    size_t sent;
    size_t landed;    /* the first so many are durable */
    bool rest_failed; /* the others are known not to have landed */
    uint64_t lost_id; /* an object that the first of those had a conflict on, or 0 */
};

/* Once the session has waited and left its transaction: forgets the commits, and says how they went. */
struct ahead_outcome ahead_end(gem_session *session);

#endif
