/* The thread that makes commits durable, a batch at a time. Commits that arrive meanwhile form the next
 * batch. */
#ifndef DB_STONE_WRITER_H
#define DB_STONE_WRITER_H

#include "db/core/loop.h"
#include "db/store/repository.h"

struct batch {
    struct buffer changes;  /* of struct change */
    struct buffer history;  /* of struct old_version */
    int64_t mark_ms;        /* for retention_store_mark, or 0 */
    struct buffer receipts; /* for receipts_store */
    uint64_t newest;        /* the last commit in it */
};

struct writer;

typedef void durable_callback(void *data, const struct batch *batch);

/* The callback runs in the loop once a batch is on disk. Free the writer only while it is idle. */
struct writer *writer_new(TALLOC_CTX *owner, struct loop *loop, struct repository *repository,
                          durable_callback *callback, void *data);

/* An empty batch to fill and pass to writer_start, or NULL while one is under way. */
struct batch *writer_idle_batch(struct writer *writer);
void writer_start(struct writer *writer);

#endif
