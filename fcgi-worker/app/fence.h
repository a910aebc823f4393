/*
 * The migration fence, which keeps an application's old code from running once its data has begun to change
 * shape. It is one record for each application. Every commit of the application's code asserts that the
 * record is unchanged, so the stone refuses those that a migration overtakes, whichever host they come from.
 */
#ifndef FCGI_WORKER_APP_FENCE_H
#define FCGI_WORKER_APP_FENCE_H

#include "db/transaction/records.h"
#include "fcgi-worker/app/app.h"

enum {
    FENCE_LOOK_MS = 200,   /* how often a gem without a port looks at a fence that is closed */
    RELOCK_GRACE_MS = 3000 /* what a gem gets to find a new stone, which has none of its locks */
};

struct fence {
    bool stored;          /* the application has been started on this repository before */
    const char *required; /* code must declare the migration of this name; "" for none */
    int64_t since;        /* when that was set, by clock_wall_ms; later each time */
    uint64_t holder;      /* 0, or an id that the gem which is migrating keeps locked */
};

/*
 * Call it before anything else here. on_outdated is called once, on any thread, when this code is first found
 * to be older than the data.
 */
void fence_start(const gem_app *app, void (*on_outdated)(void));

/* These two use the current transaction. What is read lasts until its next read. */
struct fence fence_read(enum reading reading);
void fence_write(struct fence fence);

/* Whether this code declares the required migration. */
bool fence_admits(struct fence fence);

/* Asks the stone whether the gem that was migrating still has its lock. */
bool fence_is_held(struct fence fence);

/* Whether the application's code must not run on the current view. */
bool fence_is_closed(void);

/* Why not, for a message. */
const char *fence_reason(void);

/* Has the stone refuse the current transaction if the fence has changed since its view. */
void fence_assert(void);

/* In a plain session: if the fence is closed, releases the session's locks and raises RepositoryUnwritable.
 */
void fence_check(void);

/* Does both for each commit of a plain session. */
gem_commit_hook fence_hook;

#endif
