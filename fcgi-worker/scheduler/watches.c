/* Keeps the session's notify set to the objects that are watched. */
#include "fcgi-worker/scheduler/watches.h"

#include "db/core/log.h"
#include "db/session/events.h"

struct watched {
    struct keynode node;
    LIST_HEAD(, watcher) watchers;
};

struct watches {
    gem_session *session;
    struct keymap objects;
};

static int forget(struct watches *watches)
{
    keymap_clear(&watches->objects, NULL);
    return 0;
}

struct watches *watches_new(TALLOC_CTX *owner, gem_session *session)
{
    struct watches *watches = must(talloc_zero(owner, struct watches));

    watches->session = session;
    talloc_set_destructor(watches, forget);
    return watches;
}

void watches_add(struct watches *watches, struct watcher *watcher)
{
    struct watched *watched = keymap_find(&watches->objects, key_of(watcher->id));

    if (watched == NULL)
        watched = keymap_add(&watches->objects, key_of(watcher->id), sizeof *watched);
    LIST_INSERT_HEAD(&watched->watchers, watcher, link);
    /* Even if another watcher has asked: the stone may not have got to that message yet. */
    events_watch(watches->session, &watcher->id, 1, true);
}

void watches_remove(struct watches *watches, struct watcher *watcher)
{
    struct watched *watched = keymap_find(&watches->objects, key_of(watcher->id));

    LIST_REMOVE(watcher, link);
    if (LIST_EMPTY(&watched->watchers)) {
        keymap_delete(&watches->objects, watched);
        events_watch(watches->session, &watcher->id, 1, false);
    }
}

static void wake_watchers(void *data, uint64_t id)
{
    struct watches *watches = data;
    const struct watched *watched = keymap_find(&watches->objects, key_of(id));

    for (struct watcher *watcher = watched != NULL ? LIST_FIRST(&watched->watchers) : NULL; watcher != NULL;
         watcher = LIST_NEXT(watcher, link))
        wake(&watcher->wakeup);
}

void watches_take_changes(struct watches *watches)
{
    events_take_changes(watches->session, wake_watchers, watches);
}
