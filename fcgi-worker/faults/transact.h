/* The transaction mutex, for threads that share a session. */
#ifndef FCGI_WORKER_FAULTS_TRANSACT_H
#define FCGI_WORKER_FAULTS_TRANSACT_H

#include <gempool/guard.h>

/*
 * From now on, this thread's gem_transact and its kin call enter(data) before they look for the current
 * session, and leave(data) when they are done with it, however they end. They also run their body again
 * after a setback. NULLs undo it.
 */
void transact_share(gem_callback *enter, gem_callback *leave, void *data);

/* For gem_guard: unwinds on RepositoryViewLost alone. */
gem_exception_handler transact_on_view_lost;

/*
 * Runs body(data), and again after RepositoryViewLost, or after RepositoryUnwritable unless the gem is
 * stopping. A full disk or a migration is not the work's fault, so it is waited out, with a second between
 * tries. let_go is called after each setback, before that pause.
 */
typedef void transact_setback(void *data, bool unwritable);
void transact_through_setbacks(gem_callback *body, transact_setback *let_go, void *data);

#endif
