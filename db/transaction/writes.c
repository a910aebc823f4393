/* The layers share one ordered map, so a lookup costs the same however many there are. */
#include "db/transaction/writes.h"

#include "db/core/log.h"

static void start_layer(struct writes *writes, struct layer *layer)
{
    *layer = (struct layer){0};
    TAILQ_INIT(&layer->writes);
    TAILQ_INSERT_TAIL(&writes->layers, layer, link);
}

static void push_layer(struct writes *writes)
{
    start_layer(writes, arena_carve(writes->keys.arena, sizeof(struct layer)));
}

static void empty_layer(struct writes *writes, struct layer *layer)
{
    struct write *write;
    struct write *next;

    TAILQ_FOREACH_SAFE (write, &layer->writes, in_layer, next)
        writes_remove(writes, write);
    layer->creates = false;
}

void writes_forget(struct writes *writes)
{
    keymap_forget(&writes->keys);
    TAILQ_INIT(&writes->layers);
    start_layer(writes, &writes->bottom);
    writes->outermost = &writes->bottom;
    writes->nested = writes->savepoints = 0;
    if (writes->id_bits != 0)
        memset(writes->recent, 0, sizeof writes->recent);
    writes->id_bits = 0;
    writes->any_creates = false;
}

struct writes *writes_new(TALLOC_CTX *owner, struct arena *arena)
{
    struct writes *writes = must(talloc_zero(owner, struct writes));

    writes->keys.arena = arena;
    writes_forget(writes);
    return writes;
}

static void note_recent(struct writes *writes, struct key key, struct written *written)
{
    if (key.size == 0)
        writes->recent[key.id % RECENT_OBJECTS] = (struct recent_object){key.id, written};
}

struct write *writes_open(struct writes *writes, struct key key, bool *added)
{
    struct written *written = writes_look_up(writes, key);
    struct layer *top = writes_top(writes);

    *added = written == NULL || written->newest->layer != top;
    if (!*added)
        return written->newest;
    if (written == NULL)
        written = keymap_add(&writes->keys, key, sizeof *written);
    note_recent(writes, key, written);
    writes->id_bits |= (uint64_t)1 << key.id % 64;

    struct write *write = arena_carve(writes->keys.arena, sizeof *write);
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
    if (write->newer != NULL) {
        write->newer->older = write->older;
    } else if (write->older != NULL) {
        write->written->newest = write->older;
    } else {
        note_recent(writes, write->written->node.key, NULL);
        keymap_delete(&writes->keys, write->written);
    }
    TAILQ_REMOVE(&write->layer->writes, write, in_layer);
    record_disown(write->record);
    arena_free(write);
}

void writes_nest(struct writes *writes)
{
    push_layer(writes);
    writes->nested++;
}

void writes_unnest(struct writes *writes)
{
    struct layer *top = writes_top(writes);

    empty_layer(writes, top);
    TAILQ_REMOVE(&writes->layers, top, link);
    arena_free(top);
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
}

void writes_inherit(struct writes *writes)
{
    writes_top(writes)->inherited = true;
    push_layer(writes);
    writes->outermost = writes_top(writes);
}
