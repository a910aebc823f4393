/* A session's state, and the parts of db/session that call one another. */
#ifndef DB_SESSION_SESSION_H
#define DB_SESSION_SESSION_H

#include <gempool/conflict.h>
#include <gempool/exception.h>
#include <gempool/session.h>

#include "db/core/space.h"
#include "db/session/cache.h"
#include "db/session/empty_ranges.h"
#include "db/session/footprint.h"
#include "db/session/link.h"
#include "db/session/locks.h"
#include "db/session/writes.h"

enum standing {
    STANDING_OPEN,
    STANDING_REFUSED, /* its commit met a conflict: it can be read, and aborted */
    STANDING_LOST,    /* its view went with the stone: it can be aborted */
    STANDING_NONE     /* a gem between requests */
};

/* Why a gem's attempt escaped. */
enum setback {
    SETBACK_LOST,
    SETBACK_STALE, /* it needs a view that has all that the stone has accepted */
    SETBACK_LOCKED /* it needs the lock in session->wanted */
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
    gem_mode mode;
    bool backlog_outside;
    bool backlog_inside;
    struct buffer hooks;
    bool (*awaits_stone)(
        int64_t waited_ms); /* unless NULL, a login that fails is tried again while it says so */

    /* The view, which the cache always matches. */
    uint64_t view;
    uint64_t durable;
    uint64_t feed_position;
    uint64_t pin_floor; /* the view of the oldest commit awaiting its verdict, or UNPINNED */
    bool view_is_stale; /* a gem has heard something since it took it */
    uint64_t must_see;  /* the next view waits for this commit */
    struct buffer feed;

    /* See past.h. */
    int levels_aside; /* of the transaction that has been set aside; 0 for none */
    bool in_past;     /* reads go to these two */
    uint64_t past_view;
    struct cache *past_cache;
    uint64_t park; /* of the continuation that it is within, or 0 */

    /* The transaction. */
    uint64_t transaction; /* counts them */
    enum standing standing;
    bool outside; /* there is only a view */
    bool in_hooks;
    enum setback setback;
    bool sees_sent; /* it reads the session's unanswered commits */
    bool has_read;
    struct record *summed; /* the latest record made by applying adds */
    struct footprint reads;
    uint64_t read_round;      /* changes whenever reads is emptied or swapped */
    struct buffer assertions; /* operations that its commit carries under either isolation */
    struct keymap relied;     /* asserted under either isolation: see records_rely_on */
    bool reads_strongly;
    bool outlived_view; /* its new objects were made in an older view */
    struct empty_ranges empty_ranges;
    uint64_t newest_seen; /* the latest commit that anything it read depends on */
    struct buffer lent;   /* the records, as pointers, that strings handed out point into */

    /* The last commit, continue or check: a gem_conflict_kind byte and a key for each conflict. */
    gem_result result;
    struct buffer conflicts;
    TALLOC_CTX *conflict_list; /* db/objects's account of them, made when it is asked for */

    struct holdings *holdings; /* its own, or in a gem the request's */
    struct holdings own_holdings;
    bool locks_lost; /* and it has not been told */
    struct lock_wish wanted;
    struct footprint *touched; /* unless NULL, a plain commit adds its keys and ranges to it */
    struct events *events;

    uint64_t appends;
    uint64_t sequence; /* of the last commit sent */
    uint64_t next_id;
    uint64_t ids_left;
    uint64_t id_block;
    struct read_ahead after_gets;
    size_t after_seeks;
    size_t after_elements;
    struct buffer queries;
    struct buffer last_found; /* the direction of the latest seek, and the key it found */

    /* Set by db/objects, which is above this layer. */
    struct upkeep *upkeep;
    struct cursors *cursors;
    void (*end_cursors)(gem_session *session, bool all);
    struct instances *instances;
    void (*move_parts)(gem_session *session); /* before a commit */
    void (*end_level)(gem_session *session, bool kept);
};

/* session.c */

/* If set, each session that gem_login opens starts with this commit hook. */
extern gem_commit_hook *session_login_hook;

/* A session that has not logged in. Freeing it logs out. */
gem_session *session_new(TALLOC_CTX *owner, const char *home, const char *label);

/* Logs in, or in again, and forgets the old view. On false, link->failure says why. */
bool session_login(gem_session *session);

/* This thread's session. Raises if there is none. */
gem_session *session_current(void);

/* The same, but raises in a gem. */
gem_session *session_plain(const char *function);

/* The same, for reading objects; or for writing about that many bytes. It may signal, so call it first. */
gem_session *session_for_reading(void);
gem_session *session_for_writing(size_t size);

/*
 * Gives up a transaction whose stone has gone. A gem's request escapes, with the session as tag, to be rerun.
 */
_Noreturn void session_lost(gem_session *session);

/* Raises if the answer to a fetch says that it met damage. */
void fetch_check(struct reader answer);

/* Unwinds a gem's attempt in the same way, to be rerun once the cause is dealt with. */
_Noreturn void session_set_back(gem_session *session, enum setback setback);

/* Whether it takes its views from the feed in shared memory, and not through the socket. */
static inline bool session_shares_memory(const gem_session *session)
{
    return session->shared_memory && session->link->feed != NULL;
}

/* Whether it holds no view between calls. */
static inline bool session_is_viewless(const gem_session *session)
{
    return session->outside && session->mode == GEM_TRANSACTIONLESS;
}

/* The view that reads go to, and its cache. */
static inline uint64_t session_read_view(const gem_session *session)
{
    return session->in_past ? session->past_view : session->view;
}

static inline struct cache *session_read_cache(const gem_session *session)
{
    return session->in_past ? session->past_cache : session->cache;
}

/* Ends the transaction: drops what it wrote, read, borrowed and allocated. */
void session_end_transaction(gem_session *session, bool committed);

/* The same, but new objects stay. */
void session_carry_over(gem_session *session);

uint64_t session_new_id(gem_session *session);

/* view.c */

/*
 * Pins the newest view that the session may see, and brings the cache up to it. False if the stone is lost.
 */
bool view_take(gem_session *session);

/* Gives up the view, except what commits awaiting verdicts need. */
void view_release(gem_session *session);

/* Keeps an older view pinned too; or, with UNPINNED, no longer. */
void view_set_floor(gem_session *session, uint64_t floor);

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

/* Whether the stone must check it even if it has not. A dirty lock counts as a strong read of its object. */
bool commit_has_strong_reads(gem_session *session);

/*
 * Queues the transaction, which has one level, as a COMMIT on that view with the next sequence number.
 * Returns its operations, which last until the link is next used. Raises LimitError if it is too large.
 */
struct slice commit_queue(gem_session *session, uint64_t view, bool dry_run);

/*
 * Finds which new objects are reachable, as commit_queue does; and says whether a write is then to be sent.
 */
void commit_mark_reachable(gem_session *session);
bool commit_carries(const struct write *write);

/* Removes the new objects that commit_queue found unreachable. */
void commit_drop_unreachable(gem_session *session);

struct verdict {
    uint64_t sequence;
    enum outcome outcome;
    uint64_t commit;
    struct slice conflicts;
};

struct verdict commit_read_verdict(struct reader *fields);

/* Replaces the session's result and its conflicts, which are as a verdict has them. */
void commit_note_result(gem_session *session, gem_result result, struct slice conflicts);

/* hooks.c */

/* Merges the levels, and runs the hooks if there are writes. False is a veto. */
bool hooks_prepare_commit(gem_session *session);

/* transaction.c */

/* Takes a view, from a new stone if need be. On false the session is lost. */
bool transaction_take_view(gem_session *session);

/* gem_check_conflicts, less the counting. */
void transaction_check(void);

/* events.c */

/* Gives a new stone the notify set. False if that stone is lost too. */
bool events_resume(gem_session *session);

bool events_dispatching(const gem_session *session);

/* For a gem, which has no handlers: whether any changes have been told, and passing on their ids. */
bool events_have_changes(const gem_session *session);
void events_take_changes(gem_session *session, void (*visit)(void *data, uint64_t id), void *data);

/* Takes in what the stone wanted seen, and signals a backlog if one is due. */
void events_attend(gem_session *session);

/* Adds up to ID_LIST_LIMIT objects to the notify set, or removes them. */
void events_watch(gem_session *session, const uint64_t *ids, size_t count, bool adding);

#endif
