/*
 * A transaction: a view, what has been written over it, and what has been read from it. A plain session has
 * one, which it reuses. A gem's has any number. db/session/README.md argues their races.
 */
#ifndef DB_TRANSACTION_TRANSACTION_H
#define DB_TRANSACTION_TRANSACTION_H

#include <gempool/conflict.h>

#include "db/session/view.h"
#include "db/transaction/empty_ranges.h"
#include "db/transaction/read_set.h"
#include "db/transaction/sent.h"
#include "db/transaction/writes.h"

enum standing {
    STANDING_NONE, /* it has not begun: it has a space, but no view */
    STANDING_OPEN,
    STANDING_REFUSED /* its commit met a conflict: it can be read, and aborted */
};

/* Why a gem's attempt escaped. */
enum setback {
    SETBACK_LOST,
    SETBACK_STALE,   /* it needs a view that has all that the stone has accepted */
    SETBACK_REFUSED, /* it has read from a commit that was since refused: as OUTCOME_DEPENDENCY, but sooner */
    SETBACK_RERUN,   /* at once: a lock was granted dirty, for example, or released to end a deadlock */
    SETBACK_TIMED_OUT /* its wait for a lock did, and it is not to be run again */
};

struct transaction {
    gem_session *session;
    uint64_t serial; /* changes when it ends. No other of the session's transactions has had it */
    enum standing standing;
    gem_isolation isolation;
    struct view view;
    struct sent_reader sent; /* the session's unanswered commits that it sees over the view */
    struct writes *writes;
    struct arena *arena;       /* its writes, their records, and its read set are carved from this */
    struct space *space;       /* which counts those, and has the pool of gem_context */
    struct holdings *holdings; /* the session's, or in a gem the request's */
    struct buffer scratch;
    uint64_t appends;

    /* What its commit must check. */
    struct read_set reads;
    struct keymap relied;     /* asserted under either isolation: see records_rely_on */
    struct buffer assertions; /* more operations that its commit carries under either isolation */
    bool has_read;
    bool reads_strongly;
    bool outlived_view;   /* its new objects were made in an older view */
    uint64_t newest_seen; /* the latest commit that anything it read depends on */

    struct empty_ranges empty_ranges;
    struct record *summed; /* the latest record made by applying adds */
    struct retry *retry;   /* unless NULL, the policy that its commit follows and informs: see retry.h */

    /* See past.h. */
    struct transaction *root; /* the transaction that this one runs within; or itself */
    int levels_around;        /* of that transaction; 0 for none */
    uint64_t park;            /* of the continuation that it is a page of, or 0 */

    /* Only a root's are used. */
    bool in_hooks;
    enum setback setback;
    uint32_t number;           /* no other of the session's transactions has it now */
    struct buffer lent;        /* the records, as pointers, that strings handed out point into */
    gem_result result;         /* of the last commit, continue or check */
    struct buffer conflicts;   /* a gem_conflict_kind byte and a key for each of its conflicts */
    TALLOC_CTX *conflict_list; /* db/objects's account of them, made when it is asked for */

    /* Set by db/objects, which is above this layer. */
    struct upkeep *upkeep;
    struct instances *instances; /* a root's */
    struct cursors *cursors;     /* a root's */
    void (*end_cursors)(struct transaction *transaction, bool all);
    void (*move_parts)(struct transaction *transaction); /* before a commit */
    void (*end_level)(struct transaction *transaction, bool kept);
    void (*after_commit)(void); /* once, after a plain session's next commit and before its next view */

    /* Set by db/collections. */
    struct problems *problems; /* a root's: those of the last ValidationError */

    struct space *own_space;
    struct transaction *next_spare;
};

/* A session's transactions. */
struct transactions {
    struct transaction *own;
    struct transaction *innermost; /* its own, or one that runs within that */
    struct transaction *spare;     /* a list of those kept for reuse */
    size_t spare_count;
    uint32_t made;
    uint64_t last_serial;
    struct known_declarations *declarations; /* db/collections's */
    struct ahead *ahead;                     /* see ahead.h */
};

/* transaction.c */

/* The session's own transaction. In a gem it never begins: it lends its space to code outside any request. */
struct transaction *transaction_of(gem_session *session);

/* Another transaction, which has not begun. It is cheap. */
struct transaction *transaction_new(gem_session *session);

/* Ends it, and gives it back to its session. It must not be current on any stack. */
void transaction_free(struct transaction *transaction);

/* Drops what it wrote, read, borrowed and allocated. It keeps its view, and may begin again. */
void transaction_end(struct transaction *transaction, bool committed);

/* The same, but new objects stay. */
void transaction_carry_over(struct transaction *transaction);

/* Whether its view went with the stone. It can then only be aborted. */
static inline bool transaction_is_lost(const struct transaction *transaction)
{
    return transaction->standing != STANDING_NONE && view_is_lost(&transaction->view);
}

/* Whether it holds no view between calls. */
static inline bool transaction_is_viewless(const struct transaction *transaction)
{
    return view_is_transient(&transaction->view);
}

/* Unwinds a gem's attempt, with the session as tag, to be rerun once the cause is dealt with. */
_Noreturn void transaction_set_back(struct transaction *transaction, enum setback setback);

/* current.c */

/* If set, each session that gem_login opens starts with this commit hook. */
extern gem_commit_hook *session_login_hook;

/*
 * Makes a transaction current on this stack. From now on, gem_use of its session comes back to it. Pass
 * transaction_of(session) to undo that.
 */
void transaction_use(struct transaction *transaction);

/* Makes sure that the transaction is no longer current on this stack. */
void transaction_forget(const struct transaction *transaction);

/* The current transaction, or NULL. */
struct transaction *transaction_if_any(void);

/* The current transaction, or its session. They raise if there is none. */
struct transaction *transaction_current(void);
gem_session *session_current(void);

/* The same, but raises in a gem. */
gem_session *session_plain(const char *function);

/*
 * The current transaction, for reading objects; or for writing about that many bytes. They may signal, or
 * give way to other requests, so call them first.
 */
struct transaction *transaction_for_reading(void);
struct transaction *transaction_for_writing(size_t size);

/* commit.c */

/* Whether the transaction has changed anything that was already persistent. */
bool commit_has_writes(struct transaction *transaction);

/* Whether the stone must check it even if it has not. A dirty lock counts as a strong read of its object. */
bool commit_has_strong_reads(struct transaction *transaction);

/*
 * Queues the transaction, which has one level, as a COMMIT on that view with the next sequence number.
 * Raises LimitError if it is too large.
 */
void commit_queue(struct transaction *transaction, uint64_t view, bool dry_run);

/* Finds which new objects are reachable, as commit_queue does, for write_is_carried to say. */
void commit_mark_reachable(struct transaction *transaction);

struct verdict {
    uint64_t sequence;
    enum outcome outcome;
    uint64_t commit;
    struct slice conflicts;
};

struct verdict commit_read_verdict(struct reader *fields);

/* Replaces the transaction's result and its conflicts, which are as a verdict has them. */
void commit_note_result(struct transaction *transaction, gem_result result, struct slice conflicts);

/* hooks.c */

/* Merges the levels, and runs the hooks if there are writes. False is a veto. */
bool hooks_prepare_commit(struct transaction *transaction);

/* plain.c */

/* Begins a plain session's transaction on a view, from a new stone if need be. On false it is lost. */
bool transaction_take_view(struct transaction *transaction);

/* Keeps an older commit pinned beside a plain session's view; or, with UNPINNED, no longer. */
void plain_keep_pinned(gem_session *session, uint64_t commit);

/* gem_check_conflicts, less the counting. */
void transaction_check(void);

/* dispatch.c */

/* Takes in what the stone wanted a plain session to see, and signals a backlog if one is due. */
void dispatch_attend(struct transaction *transaction);

/* locking.c */

/* Asks for up to ID_LIST_LIMIT locks, and gives an enum lock_answer for each. */
void locks_ask(struct transaction *transaction, const uint64_t *ids, size_t count, gem_lock_kind kind,
               uint8_t *answers);

/* Waits for one. */
enum lock_answer locks_await(struct transaction *transaction, struct lock_wish wish);

/* The next dirty lock after that one, or with NULL the first; NULL if there is no more. */
struct held_lock *locks_next_dirty(struct transaction *transaction, struct held_lock *after);

#endif
