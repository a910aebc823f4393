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

#endif
