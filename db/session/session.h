/* A session's state, and the parts of db/session that call one another. */
#ifndef DB_SESSION_SESSION_H
#define DB_SESSION_SESSION_H

#include <gempool/exception.h>
#include <gempool/session.h>

#include "db/core/space.h"
#include "db/session/cache.h"
#include "db/session/footprint.h"
#include "db/session/link.h"
#include "db/session/writes.h"

enum standing {
    STANDING_OPEN,
    STANDING_REFUSED, /* its commit met a conflict: it can be read, and aborted */
    STANDING_LOST,    /* its view went with the stone: it can be aborted */
    STANDING_NONE     /* a gem between requests */
};

/* How far a run of misses has come, and how many records to ask for next time. */
struct read_ahead {
    uint64_t id;
    size_t count;
};

struct gem_session {
    struct link *link;
    struct cache *cache;
    struct writes *writes;
    struct space *space;
    struct buffer scratch;
    gem_isolation isolation;
    bool shared_memory;

    /* The view, which the cache always matches. */
    uint64_t view;
    uint64_t durable;
    uint64_t feed_position;
    uint64_t pin_floor; /* the view of the oldest commit awaiting its verdict, or UNPINNED */
    struct buffer feed;

    /* The transaction. */
    uint64_t transaction; /* counts them */
    enum standing standing;
    bool sees_sent; /* it reads the session's unanswered commits */
    bool has_read;
    struct record *summed; /* the latest record made by applying adds */
    struct footprint reads;
    uint64_t newest_seen; /* the latest commit that anything it read depends on */
    struct buffer lent;   /* the records, as pointers, that strings handed out point into */

    uint64_t sequence; /* of the last commit sent */
    uint64_t next_id;
    uint64_t ids_left;
    uint64_t id_block;
    struct read_ahead after_gets;
    size_t after_seeks;
    struct buffer queries;
    struct buffer last_found; /* the direction of the latest seek, and the key it found */

    /* Set by db/objects, which is above this layer. */
    struct cursors *cursors;
    void (*end_cursors)(gem_session *session, bool all);
};

/* session.c */

/* A session that has not logged in. Freeing it logs out. */
gem_session *session_new(TALLOC_CTX *owner, const char *home, const char *label);

/* Logs in, or in again, and forgets the old view. On false, link->failure says why. */
bool session_login(gem_session *session);

/* This thread's session. Raises if there is none. */
gem_session *session_current(void);

/* The same, for reading objects; or for writing about that many bytes. It may signal, so call it first. */
gem_session *session_for_reading(void);
gem_session *session_for_writing(size_t size);

/* Gives up a transaction whose stone has gone. A gem's request escapes, with the session as tag, to be rerun.
 */
_Noreturn void session_lost(gem_session *session);

/* Ends the transaction: drops what it wrote, read, borrowed and allocated. */
void session_end_transaction(gem_session *session, bool committed);

uint64_t session_new_id(gem_session *session);

/* view.c */

/* Pins the newest view that the session may see, and brings the cache up to it. False if the stone is lost.
 */
bool view_take(gem_session *session);

/* Gives up the view, except what commits awaiting verdicts need. */
void view_release(gem_session *session);

/* Waits until the stone has handled everything sent so far. False if it is lost. */
bool view_await_stone(gem_session *session);

/* fetch.c */

/* The view's entry for a key; NULL means absent. */
struct cached *fetch_record(gem_session *session, struct key key);

/* The view's first record in a range, in that direction, or NULL. */
struct cached *fetch_first(gem_session *session, struct range range, bool reverse);

/* commit.c */

/* Whether the transaction has changed anything that was already persistent. */
bool commit_has_writes(gem_session *session);

/*
 * Queues the transaction as a COMMIT with the next sequence number, and returns its operations, which last
 * until the link is next used. Raises LimitError if it is too large.
 */
struct slice commit_queue(gem_session *session);

/* Removes the new objects that commit_queue found unreachable. */
void commit_drop_unreachable(gem_session *session);

struct verdict {
    uint64_t sequence;
    enum outcome outcome;
    uint64_t commit;
    struct slice conflicts;
};

struct verdict commit_read_verdict(struct reader *fields);

#endif
