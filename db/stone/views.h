/* The views that sessions hold or may yet take, which decide what history is kept. */
#ifndef DB_STONE_VIEWS_H
#define DB_STONE_VIEWS_H

#include <stdbool.h>

#include "db/core/buffer.h"

struct span {
    uint64_t oldest;
    uint64_t newest;
};

struct views {
    uint64_t durable; /* a new view is never older, nor is one that a reader thread is working for */
    const struct span *pinned;
    size_t count;
    uint64_t retained; /* every view from this one on is kept, durably; or UNPINNED */
};

/* Whether a session's view can see a version that was written by one commit and superseded by another. */
static inline bool sessions_need(const struct views *views, uint64_t written, uint64_t superseded)
{
    for (size_t i = 0; i < views->count; i++) {
        if (written <= views->pinned[i].newest && views->pinned[i].oldest < superseded)
            return true;
    }
    return superseded > views->durable;
}

/* Whether a session's view or a retained one can see that version. */
static inline bool views_need(const struct views *views, uint64_t written, uint64_t superseded)
{
    return superseded > views->retained || sessions_need(views, written, superseded);
}

/* What a view sees under a key. */
struct sight {
    bool present;
    bool large;      /* bytes is incomplete */
    uint64_t commit; /* that wrote or deleted it; 0 if the deletion is no longer known */
    struct slice bytes;
};

#endif
