/*
 * Shapes: the class and slot names that many objects have in common, stored once in meta.db.
 *
 * A shape is an object's first record with its values cut out: the bytes before each value, each run after
 * its size. A record that uses one is SHAPE_MARK, the shape's number, and the values. Shapes are never
 * changed or deleted, and each is stored in the transaction that first uses it.
 */
#ifndef DB_STORE_SHAPES_H
#define DB_STORE_SHAPES_H

#include "db/store/store.h"

enum {
    SHAPE_MARK = 0xff,         /* no value has this tag */
    SHAPED_RECORD_LIMIT = 3072 /* a larger record keeps its names, which are little of it as a rule */
};

struct shapes;

/* Reads the shapes of a store whose trees are open. */
struct shapes *shapes_load(struct store *store);

/*
 * An object's first record as it is to be stored, which lasts until the next call. It may store a new shape,
 * so call it in the write transaction, without the store's mutex.
 */
struct slice shapes_pack(struct shapes *shapes, uint64_t id, struct slice record);

/*
 * From any thread. Spells out what follows SHAPE_MARK, into room for SHAPED_RECORD_LIMIT bytes, and returns
 * its size; or 0 if it is damaged.
 */
size_t shapes_unpack(const struct shapes *shapes, struct slice packed, uint8_t *room);

#endif
