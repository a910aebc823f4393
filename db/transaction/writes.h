/* What a transaction has written, as a stack of layers: one for each of its levels and savepoints. */
#ifndef DB_TRANSACTION_WRITES_H
#define DB_TRANSACTION_WRITES_H

#include <bsd/sys/queue.h>

#include "db/wire/keymap.h"
#include "db/wire/message.h"
#include "db/wire/record.h"

/* One layer's operation on one key. */
struct write {
    struct written *written;
    struct layer *layer;
    struct write *older;
    struct write *newer;
    TAILQ_ENTRY(write) in_layer;

    enum operation_code code;
    struct record *record; /* for an add, the values after the sum; NULL for a delete */
    int64_t delta;
    int64_t least;
    bool creates; /* it is the first record of a new object */
    bool reached; /* the commit found its object persistent or reachable */
};

struct written {
    struct keynode node;
    struct write *newest;
};

struct layer {
    TAILQ_ENTRY(layer) link;
    TAILQ_HEAD(, write) writes;
    bool creates;
    bool inherited; /* it lies under the open transaction, and is never sent: see writes_inherit */
};

enum {
    RECENT_OBJECTS = 16
};

struct writes {
    struct keymap keys;
    uint64_t id_bits; /* the bit id % 64 is set for each object written, so most lookups need no search */
    /* What `keys` has for the first keys of recent objects, by id. Every use of an object looks for that key.
     */
    struct recent_object {
        uint64_t id;
        struct written *written; /* or NULL */
    } recent[RECENT_OBJECTS];
    TAILQ_HEAD(layers, layer) layers; /* from the bottom up; never empty */
    struct layer *outermost;          /* of the open transaction */
    int nested;                       /* how many levels lie above that */
    int savepoints;                   /* and how many layers that are not levels */
    bool any_creates;
    struct layer bottom;
    struct moves *moves; /* db/objects's account of the references that these writes move */
};

/* The operation points into the write. An append has its stand-in key. */
static inline struct operation operation_of_write(const struct write *write)
{
    return (struct operation){.code = write->code,
                              .key = write->written->node.key,
                              .bytes =
                                  write->record != NULL ? record_slice(write->record) : (struct slice){0},
                              .delta = write->delta,
                              .least = write->least};
}

/* After commit_mark_reachable: whether a commit would send the write. */
static inline bool write_is_carried(const struct write *write)
{
    return write->reached || !write->layer->creates;
}

/* The writes and their keys are carved from the arena. */
struct writes *writes_new(TALLOC_CTX *owner, struct arena *arena);

/* Leaves one empty layer, and frees nothing. It is for when the arena is being reset. */
void writes_forget(struct writes *writes);

static inline struct layer *writes_top(const struct writes *writes)
{
    return TAILQ_LAST(&writes->layers, layers);
}

/* The key's write in the top layer, made as a delete if there is none. *added says which. */
struct write *writes_open(struct writes *writes, struct key key, bool *added);

/* False if no key of the object has been written. */
static inline bool writes_may_concern(const struct writes *writes, uint64_t id)
{
    return (writes->id_bits >> id % 64 & 1) != 0;
}

/* What `keys` has for the key, or NULL. */
static inline struct written *writes_look_up(struct writes *writes, struct key key)
{
    struct recent_object *recent = &writes->recent[key.id % RECENT_OBJECTS];

    if (!writes_may_concern(writes, key.id))
        return NULL;
    if (key.size > 0)
        return keymap_find(&writes->keys, key);
    if (recent->id != key.id)
        *recent = (struct recent_object){key.id, keymap_find(&writes->keys, key)};
    return recent->written;
}

/* The key's newest write in any layer, or NULL. */
static inline struct write *writes_find(struct writes *writes, struct key key)
{
    const struct written *written = writes_look_up(writes, key);

    return written != NULL ? written->newest : NULL;
}

void writes_remove(struct writes *writes, struct write *write);

/* Opens a layer on top; and drops the top one, which must not be the outermost. */
void writes_nest(struct writes *writes);
void writes_unnest(struct writes *writes);

/*
 * A savepoint is a layer that the application neither sees as a level nor can end. Whoever opened it ends it,
 * by turning it into a level and ending that.
 */
void writes_open_savepoint(struct writes *writes);
void writes_savepoint_to_level(struct writes *writes);

/* Moves a write of the top layer to the end of the one below, which has no write of that key. */
void writes_lower(struct write *write);

/* Drops the open transaction's writes, and leaves it one empty layer. */
void writes_clear(struct writes *writes);

/* The write that creates an object in any layer, or NULL. */
static inline struct write *writes_any_creation(struct writes *writes, uint64_t id)
{
    struct write *write = writes->any_creates ? writes_find(writes, key_of(id)) : NULL;

    while (write != NULL && !write->creates)
        write = write->older;
    return write;
}

/* The same, but not in an inherited layer. */
static inline struct write *writes_creation(struct writes *writes, uint64_t id)
{
    struct write *write = writes_any_creation(writes, id);

    return write != NULL && !write->layer->inherited ? write : NULL;
}

/* Makes the top layer part of what the open transaction starts from, and opens a new one. */
void writes_inherit(struct writes *writes);

#endif
