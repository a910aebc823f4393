/* The session's side of users' locks: asking the stone, and remembering what is held. Objects are ids. */
#ifndef DB_SESSION_LOCKS_H
#define DB_SESSION_LOCKS_H

#include <gempool/lock.h>
#include <gempool/session.h>

#include "db/session/footprint.h"
#include "db/wire/keymap.h"
#include "db/wire/message.h"
#include "db/wire/shared.h"

struct held_lock {
    struct keynode node;
    gem_lock_kind kind;
    gem_release release;
    uint64_t clean_from; /* the lock is dirty in any view older than this */
};

/* The locks of one owner: a plain session, which is owner 0, or one request of a gem. */
struct holdings {
    uint64_t owner;
    uint64_t login; /* a request's: the login that they were granted in */
    struct keymap held;
    bool any_to_release;
    uint64_t clean_from; /* the greatest of its locks' */
};

struct lock_wish {
    uint64_t id;
    gem_lock_kind kind;
    int64_t timeout_ms;
};

/* Forgets the locks, without telling the stone. Returns whether there were any. */
bool holdings_clear(struct holdings *holdings);

/* Forgets a request's locks if they went with an earlier login. */
void holdings_renew(struct holdings *holdings, const gem_session *session);

/* Notes a grant. GEM_NO_LOCK is none. */
void holdings_note(struct holdings *holdings, uint64_t id, gem_lock_kind kind);

static inline bool holdings_any(const struct holdings *holdings)
{
    return holdings->held.count > 0;
}

/* What the asker of a lock has seen. The lock is dirty if its object has changed since. */
struct lock_basis {
    uint64_t view;
    uint64_t saw_through; /* it has also seen its session's commits up to this sequence number */
};

/* On this, no lock is dirty. */
#define NO_BASIS ((struct lock_basis){.view = UNPINNED})

/* Begins a LOCK or a LOCK_WAIT, up to its ids. The link must be up. */
struct buffer *begin_lock_question(gem_session *session, enum message_type type,
                                   const struct holdings *holdings, struct lock_basis basis,
                                   gem_lock_kind kind);

/* After a question about these locks went unanswered: ends any wait, and gives back those it may have taken.
 */
void locks_withdraw(gem_session *session, struct holdings *holdings, const uint64_t *ids, size_t count);

struct lock_outcome {
    enum lock_answer answer;
    uint64_t newest; /* the stone's newest commit when it answered */
};

/*
 * Waits for a lock, while a gem serves other requests. The caller notes a grant. False, with nothing taken,
 * if the stone is lost or interrupts_deadline comes first.
 */
bool locks_wait(gem_session *session, struct holdings *holdings, struct lock_basis basis,
                struct lock_wish wish, struct lock_outcome *outcome);

/*
 * The same for a request that has no transaction open. With GEM_NO_LOCK it only waits for the object to be
 * free. It notes a grant, releases all the request's locks on a deadlock, and gives LOCK_TIMED_OUT for false.
 */
enum lock_answer locks_wait_between_attempts(gem_session *session, struct holdings *holdings, uint64_t id,
                                             gem_lock_kind kind);

/* Release up to ID_LIST_LIMIT locks, or all. They never raise: with the stone gone, so are the locks. */
void locks_release(gem_session *session, struct holdings *holdings, const uint64_t *ids, size_t count);
void locks_release_all(gem_session *session, struct holdings *holdings);

/* Releases what a plain session's release sets call for. */
void locks_release_at_end(gem_session *session, bool committed);

/* Queues a wish for a RETRY_SHORT (invariant 6), whose grant is an event. */
void locks_queue_retry(gem_session *session, uint64_t owner, const struct footprint *wanted,
                       int64_t lease_ms);

struct retry_grant {
    uint64_t owner;
    enum retry_kind kind;
    uint64_t newest;
    bool waited; /* for another lock to end */
};

struct retry_grant locks_read_grant(struct reader *fields);

/* Waits for a grant, in a plain session. Its next view has every commit that came before the grant. */
void locks_await_grant(gem_session *session, enum retry_kind kind);

/* Queues the end of an owner's retry lock, or of its wish for one. */
void locks_queue_retry_unlock(gem_session *session, uint64_t owner, enum retry_kind kind);

struct lock_entry {
    uint64_t id;
    gem_lock_kind kind;
    bool waiting;
    uint64_t session;
};

/* Lists all the locks and waits on the ids from one up to another. The visitor must not use the session. */
void locks_list(gem_session *session, uint64_t from, uint64_t to,
                void (*visit)(void *data, const struct lock_entry *entry), void *data);

/* Asks the stone whether any session has a lock on the id, or waits for one. */
bool locks_any_on(gem_session *session, uint64_t id);

#endif
