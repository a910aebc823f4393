/*
 * A gem's way of using its session: it sends a commit and goes on to the next transaction, which may build on
 * it. Verdicts come later, as events. A transaction that meets a setback escapes with the session as its tag.
 * Any number of transactions may be open while these functions are called.
 */
#ifndef DB_TRANSACTION_PIPELINE_H
#define DB_TRANSACTION_PIPELINE_H

#include "db/transaction/transaction.h"

struct pipeline;

/* Takes over the use of a session that has not logged in. */
struct pipeline *pipeline_new(gem_session *session);

/* Logs in, or in again. Afterwards no commit is awaiting a verdict: ask pipeline_landed about those that
 * were. */
bool pipeline_login(struct pipeline *pipeline);
bool pipeline_landed(const struct pipeline *pipeline, uint64_t sequence);

/* False while COMMIT_WINDOW commits await their verdicts. */
bool pipeline_has_room(const struct pipeline *pipeline);

/* Whether no transaction is open, and no commit awaits its verdict. */
bool pipeline_is_idle(const struct pipeline *pipeline);

/*
 * Begins a transaction, from transaction_new, on a view taken since the last pipeline_rest. With sees_sent it
 * also sees the commits that now await verdicts, and if it reads from them its reads are checked. Its locks
 * are those in holdings, and go when it is accepted. It may wait for the stone. False if that is lost.
 */
bool pipeline_begin(struct pipeline *pipeline, struct transaction *transaction, gem_isolation isolation,
                    bool sees_sent, struct holdings *holdings);

/*
 * Whether the transaction needs a verdict. It does not if it wrote and locked nothing, and all that it saw is
 * durable.
 */
bool pipeline_needs_verdict(struct transaction *transaction);

/*
 * Queues the transaction for a verdict, and returns its sequence number; or 0 if it needs none. If it does,
 * pipeline_has_room must be true. May raise LimitError, or escape. Whether or not it was submitted,
 * transaction_free ends it.
 */
uint64_t pipeline_submit(struct pipeline *pipeline, struct transaction *transaction);

/* Lets go of the views that no transaction or commit needs, and sends what is queued. Call it before taking
 * in more requests or events. */
void pipeline_rest(struct pipeline *pipeline);

/* A number that each rest raises. It is never 0. */
uint64_t pipeline_round(const struct pipeline *pipeline);

/* Waits, if any commit may yet be refused, until the refusals have arrived as events. */
void pipeline_await_refusals(struct pipeline *pipeline);

struct pipeline_event {
    enum message_type type;
    struct verdict verdict;
    struct retry_grant grant;
};

/* The next event that has been received, if any. */
bool pipeline_next_event(struct pipeline *pipeline, struct pipeline_event *event);

#endif
