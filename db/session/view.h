/*
 * A view: the repository as of one commit. A session has any number of them, and all reading of stored
 * records goes through one. A function that asks the stone may be switched away from meanwhile.
 */
#ifndef DB_SESSION_VIEW_H
#define DB_SESSION_VIEW_H

#include "db/session/session.h"

enum {
    VIEW_EXCERPTS = 4
};

struct view {
    gem_session *session;
    uint64_t commit;
    uint64_t own_sequence; /* it has each of the session's commits up to this one that the stone accepts */
    uint64_t generation;   /* the session's, when it was taken */
    bool outside;          /* of a transaction, so the stone may ask for it back. Set it before view_take */
    bool past;             /* it is older than any pin, so the stone may have dropped its history */
    bool pinned;
    TAILQ_ENTRY(view) link;

    /* For reading. */
    struct cache_reader reader;
    struct view_copies copies;
    uint64_t copies_generation;
    struct excerpt *excerpts[VIEW_EXCERPTS]; /* the last used first, and then NULLs */
};

/* A view that has not been taken; and the end of one, which releases it and frees its copies of records. */
void view_init(struct view *view, gem_session *session);
void view_end(struct view *view);

/* Moves to the newest commit that the session may see, and pins it. False if the stone is lost. */
bool view_take(struct view *view);

/*
 * The same for a plain session, which moves to a new stone if need be. The view is lost if that fails, or if
 * the session had locks.
 */
bool view_take_anywhere(struct view *view);

/* Pins the same commit as another view, which is pinned. */
void view_share(struct view *view, struct view *other);

/* Looks at the commit of another view, which must outlast this one, or at an older commit. It pins nothing.
 */
void view_look_back(struct view *view, const struct view *other, uint64_t commit);

/* Gives up the view. A gem's stone hears of that at the next view_take or views_update_pin. */
void view_release(struct view *view);

/* Tells the stone that only the pinned views, and those from session->pin_floor on, are still needed. */
void views_update_pin(gem_session *session);

/* Waits until the stone has handled everything sent so far. False if it is lost. */
bool view_await_stone(gem_session *session);

/* Whether it went with the stone that it was taken from. */
static inline bool view_is_lost(const struct view *view)
{
    return view->generation != view->session->generation;
}

/* Whether it is pinned only during a read, as in transactionless mode. */
static inline bool view_is_transient(const struct view *view)
{
    return view->outside && view->session->mode == GEM_TRANSACTIONLESS;
}

/* Begins a question that rests on the view. If that is lost, it calls session_lost. */
struct buffer *view_begin_question(const struct view *view, enum message_type type);

/* Ends that question and waits. The answer lasts until the link is next used. It may call session_lost. */
struct reader view_ask(const struct view *view, enum message_type type);

/* Hangs up on a stone whose answer made no sense, and calls session_lost. */
_Noreturn void view_distrust_stone(const struct view *view);

/* read.c. These may raise. What they return lasts until the view is next used. */

/* The key's record, or NULL. *commit is no earlier than the commit that made it so. */
struct record *view_get(struct view *view, struct key key, uint64_t *commit);

/* The first record of a range, in that direction, and its key; or NULL. */
struct record *view_seek(struct view *view, struct range range, bool reverse, struct key *found);

/* Copies what the page cache can give at once of a range, as page_cache_run does. It never waits. */
void view_read_run(struct view *view, struct range range, bool reverse, size_t wanted, struct cache_run *run);

#endif
