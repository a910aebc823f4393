/* The threads that read the store for the page cache, so that the loop does not wait for it. */
#ifndef DB_STONE_READERS_H
#define DB_STONE_READERS_H

#include "db/core/loop.h"
#include "db/stone/cache.h"
#include "db/store/store.h"

/* One thread's work. The loop leaves it alone from readers_start until the callback. */
struct reading {
    struct miss miss; /* its keys are copies */
    uint64_t floor;   /* the durable commit when it began */
    void *asker;

    bool sound;        /* it met no damaged page */
    struct run stored; /* the records around the miss, each as the store had it at some moment since then */
};

struct readers;

typedef void reading_callback(void *data, struct reading *reading);

/* The callback runs in the loop, and may start another reading. Freeing them waits for those under way. */
struct readers *readers_new(TALLOC_CTX *owner, struct loop *loop, struct store *store,
                            reading_callback *callback, void *data);

bool readers_are_busy(const struct readers *readers);

/* Gives a miss to a thread. They must not all be busy. */
void readers_start(struct readers *readers, const struct miss *miss, uint64_t floor, void *asker);

/* The lowest floor of the readings under way, or UINT64_MAX. */
uint64_t readers_floor(const struct readers *readers);

#endif
