/*
 * Asks the stone for records exactly as a view sees them. It is for what the page cache cannot give: a large
 * record, a version that is too old, or a block that is gone again at once. Each function may raise.
 */
#ifndef DB_SESSION_FETCH_H
#define DB_SESSION_FETCH_H

#include "db/session/copies.h"
#include "db/session/view.h"

/* All that a view sees in a range. */
struct excerpt {
    struct range range;
    struct keymap copies; /* a large record's has no record */
    size_t asked_for;
    uint8_t bounds[];
};

/* One of the view's last few excerpts that has the key, or in reverse the keys just before it; or NULL. */
struct excerpt *excerpt_find(struct view *view, struct key key, bool reverse);

/* Fetches one that starts at that end of the range. It asks for at least that many records. */
struct excerpt *excerpt_fetch(struct view *view, struct range range, bool reverse, size_t count);

/* Makes one of the stone's answer to such a fetch. */
struct excerpt *excerpt_take(struct view *view, struct range range, bool reverse, size_t count,
                             struct reader answer);

void excerpts_clear(struct view *view);

/* A large record that the view sees, and that commit wrote. The caller releases it. */
struct record *fetch_large(struct view *view, struct key key, uint64_t commit);

/* Raises if the answer to a fetch says that it met damage. */
void fetch_check(struct reader answer);

#endif
