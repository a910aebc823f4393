/* A transaction of a plain session that is run again until it commits, as a request's is. */
#ifndef FCGI_WORKER_TASKS_RERUN_H
#define FCGI_WORKER_TASKS_RERUN_H

#include <gempool/exception.h>
#include <gempool/session.h>

/*
 * Runs body(data) in automatic mode and commits, again after a conflict, by the policy of
 * db/transaction/retry.h, after the loss of the stone, and for as long as the repository is unwritable.
 * Raises CommitConflict after a veto or very many conflicts. However it ends, the session is left current and
 * transactionless. Conflicts are logged under the name, unless NULL.
 */
void rerun_until_committed(gem_session *session, const char *name, gem_callback *body, void *data);

/* Called in a transaction that may be sent ahead, before its commit. It may write. Returns whether to do so.
 */
typedef bool rerun_choice(void *data);

/*
 * The same, but a short first run may be sent ahead (db/transaction/ahead.h), which returns true and leaves
 * the next transaction open. That is then the first run of the next call, unless rerun_give_up_view comes
 * between.
 */
bool rerun_or_send_ahead(gem_session *session, const char *name, gem_callback *body,
                         rerun_choice *sends_ahead, void *data);

/* Makes the current session transactionless, once its commits have their verdicts. It never raises. */
void rerun_give_up_view(void);

#endif
