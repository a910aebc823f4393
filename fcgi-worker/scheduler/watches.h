/* Lets a fiber wait, outside any transaction, for an object to change. */
#ifndef FCGI_WORKER_SCHEDULER_WATCHES_H
#define FCGI_WORKER_SCHEDULER_WATCHES_H

#include <bsd/sys/queue.h>

#include "db/core/wait.h"
#include "db/session/session.h"

struct watches;

/* Its wakeup is woken whenever the object may have changed. */
struct watcher {
    uint64_t id;
    struct wakeup wakeup;
    LIST_ENTRY(watcher) link;
};

struct watches *watches_new(TALLOC_CTX *owner, gem_session *session);

/* Both wait for the stone. Changes count from when the first returns, so look at the object after it. */
void watches_add(struct watches *watches, struct watcher *watcher);
void watches_remove(struct watches *watches, struct watcher *watcher);

/* Wakes those whose objects the stone has told of. */
void watches_take_changes(struct watches *watches);

#endif
