/* The transaction mutex, for threads that share a session. */
#ifndef FCGI_WORKER_SERVER_TRANSACT_H
#define FCGI_WORKER_SERVER_TRANSACT_H

#include <gempool/guard.h>

/*
 * From now on, this thread's gem_transact and its kin call enter(data) before they look for the current
 * session, and leave(data) when they are done with it, however they end. They also run their body again
 * after losing the stone. NULLs undo it.
 */
void transact_share(gem_callback *enter, gem_callback *leave, void *data);

/* For gem_guard: unwinds on RepositoryViewLost alone. */
gem_exception_handler transact_on_view_lost;

#endif
