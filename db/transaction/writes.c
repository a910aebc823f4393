/* The layers share one ordered map, so a lookup costs the same however many there are. */
#include "db/transaction/writes.h"

#include <stdlib.h>

#include "db/core/log.h"

static void push_layer(struct writes *writes)
{
    struct layer *layer = must(talloc_zero(writes, struct layer));

    TAILQ_INIT(&layer->writes);
    TAILQ_INSERT_TAIL(&writes->layers, layer, link);
}

static void empty_layer(struct writes *writes, struct layer *layer)
{
    struct write *write;
    struct write *next;

    TAILQ_FOREACH_SAFE (write, &layer->writes, in_layer, next)
        writes_remove(writes, write);
    layer->creates = false;
}

static void drop_layer(struct writes *writes, struct layer *layer)
{
    empty_layer(writes, layer);
    TAILQ_REMOVE(&writes->layers, layer, link);
    talloc_free(layer);
}

static int free_writes(struct writes *writes)
{
    struct layer *layer;

    TAILQ_FOREACH (layer, &writes->layers, link)
        empty_layer(writes, layer);
    return 0;
}

struct writes *writes_new(TALLOC_CTX *owner)
{
    struct writes *writes = must(talloc_zero(owner, struct writes));

    TAILQ_INIT(&writes->layers);
    push_layer(writes);
    writes->outermost = writes_top(writes);
    talloc_set_destructor(writes, free_writes);
    return writes;
}

struct write *writes_find(struct writes *writes, struct key key)
{
    const struct written *written = keymap_find(&writes->keys, key);

    return written != NULL ? written->newest : NULL;
}

struct write *writes_open(struct writes *writes, struct key key, bool *added)
{
    struct written *written = keymap_find(&writes->keys, key);
    struct layer *top = writes_top(writes);

    *added = written == NULL || written->newest->layer != top;
    if (!*added)
        return written->newest;
    if (written == NULL)
        written = keymap_add(&writes->keys, key, sizeof *written);

    struct write *write = must(malloc(sizeof *write));
    *write =
        (struct write){.written = written, .layer = top, .older = written->newest, .code = OPERATION_DELETE};
    if (write->older != NULL)
        write->older->newer = write;
    written->newest = write;
    TAILQ_INSERT_TAIL(&top->writes, write, in_layer);
    return write;
}

void writes_remove(struct writes *writes, struct write *write)
{
    if (write->older != NULL)
        write->older->newer = write->newer;
    if (write->newer != NULL)
        write->newer->older = write->older;
    else if (write->older != NULL)
        write->written->newest = write->older;
    else
        keymap_delete(&writes->keys, write->written);
    TAILQ_REMOVE(&write->layer->writes, write, in_layer);
    record_release(write->record);
    free(write);
}

void writes_nest(struct writes *writes)
{
    push_layer(writes);
    writes->nested++;
}

void writes_unnest(struct writes *writes)
{
    drop_layer(writes, writes_top(writes));
    writes->nested--;
}

void writes_open_savepoint(struct writes *writes)
{
    push_layer(writes);
    writes->savepoints++;
}

void writes_savepoint_to_level(struct writes *writes)
{
    writes->savepoints--;
    writes->nested++;
}

void writes_lower(struct write *write)
{
    TAILQ_REMOVE(&write->layer->writes, write, in_layer);
    write->layer = TAILQ_PREV(write->layer, layers, link);
    write->layer->creates |= write->creates;
    TAILQ_INSERT_TAIL(&write->layer->writes, write, in_layer);
}

void writes_clear(struct writes *writes)
{
    while (writes->nested > 0)
        writes_unnest(writes);
    empty_layer(writes, writes->outermost);
    while (TAILQ_FIRST(&writes->layers) != writes->outermost)
        drop_layer(writes, TAILQ_FIRST(&writes->layers));
}

struct write *writes_creation(struct writes *writes, uint64_t id)
{
    struct write *write = writes->outermost->creates || writes->nested + writes->savepoints > 0
                              ? writes_find(writes, key_of(id))
                              : NULL;

    while (write != NULL && !write->creates)
        write = write->older;
    return write != NULL && !write->layer->settled ? write : NULL;
}

bool writes_settled_creation(struct writes *writes, uint64_t id)
{
    const struct write *write =
        TAILQ_FIRST(&writes->layers)->settled ? writes_find(writes, key_of(id)) : NULL;

    while (write != NULL && !(write->creates && write->layer->settled))
        write = write->older;
    return write != NULL;
}

void writes_settle(struct writes *writes)
{
    writes_top(writes)->settled = true;
    push_layer(writes);
    writes->outermost = writes_top(writes);
}
