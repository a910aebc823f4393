/* A session: a connection to the stone, and what its transactions have in common. */
#ifndef DB_SESSION_SESSION_H
#define DB_SESSION_SESSION_H

#include <gempool/exception.h>
#include <gempool/session.h>

#include "db/core/space.h"
#include "db/session/copies.h"
#include "db/session/link.h"
#include "db/session/locks.h"

struct gem_session {
    struct link *link;
    uint64_t generation; /* changes whenever the stone is lost, and every view with it */
    struct events *events;

    /* Options. */
    struct space *space; /* that of its own transaction. The others' spaces have the same limits */
    bool shared_memory;
    gem_mode mode;
    bool backlog_outside;
    bool backlog_inside;
    struct buffer hooks;
    /* Unless NULL, a login that fails is tried again while this says so. */
    bool (*awaits_stone)(int64_t waited_ms);

    /* See view.h. */
    TAILQ_HEAD(, view) views; /* those that are pinned, oldest first */
    uint64_t pin_floor;       /* an older commit to keep pinned, or UNPINNED */
    uint64_t latest;          /* the commit of the last view that was taken, */
    uint64_t latest_sequence; /* and its own_sequence */
    uint64_t durable;
    uint64_t views_taken;
    uint64_t must_see; /* the next view waits for this commit */
    struct large_records *large;
    struct sighting *sighting; /* where the page cache copies to */
    struct cache_hints hints;

    struct holdings holdings; /* a plain session's locks, which outlast its transactions */
    bool locks_lost;          /* and it has not been told */

    uint64_t sequence; /* of the last commit sent */
    uint64_t next_id;
    uint64_t ids_left;
    uint64_t id_block;

    /* For the layers above. */
    struct transactions *transactions;
};

/* A session that has not logged in. Freeing it frees its transactions, and logs out. */
gem_session *session_new(TALLOC_CTX *owner, const char *home, const char *label);

/* Logs in, or in again, which loses every view. On false, link->failure says why. */
bool session_login(gem_session *session);

/*
 * Gives up the running transaction, whose stone has gone or has not answered by the deadline. A plain session
 * raises RepositoryViewLost or Timeout. A gem's request escapes, with the session as tag, to be rerun.
 */
_Noreturn void session_lost(gem_session *session);

/*
 * Blocks a plain session until an event of that type. It drops any others, which answer waits that were given
 * up. False if the stone is lost first, or at interrupts_deadline.
 */
bool session_await_event(gem_session *session, enum message_type type, struct message *event);

/* Whether it takes its views from shared memory, and not through the socket. */
static inline bool session_shares_memory(const gem_session *session)
{
    return session->shared_memory && session->link->numbers != NULL;
}

/* An id that no object has had. It may ask the stone, and may call session_lost. */
uint64_t session_new_id(gem_session *session);

/* Makes sure that the next id is above one that the stone has given to any session. */
void session_pass_id(gem_session *session, uint64_t id);

#endif
