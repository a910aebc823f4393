/*
 * The array keeps the same elements, so their records are copied as they are. No value needs checking, and no
 * part gains or loses a holder.
 */
#include "db/objects/reorder.h"

#include "db/objects/elements.h"
#include "db/objects/index.h"

enum {
    STRETCH_BYTES = 32 << 10 /* that are written between two checks of the limits */
};

int64_t array_movable_size(gem_object *object)
{
    struct found found = find_object(transaction_for_reading(), object, READ_ASSERTED);

    return found.kind == GEM_ARRAY ? elements_count(&found) : 0;
}

/* Each key that is read is also written, and so checked. */
static struct record *record_at(const struct found *array, int64_t index)
{
    struct held_key room;

    return records_get(array->transaction, element_key(&room, array, gem_int(index)), READ_UNCHECKED);
}

static void put_at(const struct found *array, int64_t index, const struct record *record)
{
    static const uint8_t nil[] = {TAG_NIL};
    struct held_key room;

    records_put(array->transaction, element_key(&room, array, gem_int(index)),
                record != NULL ? record_slice(record) : (struct slice){nil, sizeof nil});
}

/* Takes the element some of the way, and returns its new index. Only a final error can leave that undone. */
static int64_t move_a_stretch(gem_object *object, int64_t at, int64_t to)
{
    struct found array =
        find_kind(transaction_for_writing(SMALL_WRITE), object, GEM_ARRAY, "moving an element");
    int64_t size = elements_count(&array);
    int64_t step = to > at ? 1 : -1;
    size_t mark = records_mark(array.transaction);

    if (at < 0 || at >= size || to < 0 || to >= size)
        gem_raise(GEM_RANGE_ERROR, "an element cannot be moved outside its array");

    struct record *moving = record_at(&array, at);
    if (moving != NULL)
        records_lend(array.transaction, moving);
    for (size_t bytes = 0; at != to && bytes < STRETCH_BYTES; at += step) {
        const struct record *neighbour = record_at(&array, at + step);
        bytes += SMALL_WRITE + record_cost(neighbour);
        put_at(&array, at, neighbour);
    }
    put_at(&array, at, moving);
    records_take_back(array.transaction, mark);
    /* As every change to an array does. */
    records_put_values(array.transaction, tagged_key(array.id, SUBKEY_SIZE), (gem_value[]){gem_int(size)}, 1);
    return at;
}

struct move {
    gem_object *array;
    int64_t from;
    int64_t to;
};

static void move_all_the_way(void *data)
{
    struct move *move = data;

    while (move->from != move->to)
        move->from = move_a_stretch(move->array, move->from, move->to);
}

void array_move(gem_object *array, int64_t from, int64_t to)
{
    struct transaction *transaction = transaction_for_writing(SMALL_WRITE);
    struct move move = {array, from, to};

    if (upkeep_needed(transaction, array))
        upkeep_around(transaction, array, (gem_value[]){gem_nil()}, 1, move_all_the_way, &move);
    else
        move_all_the_way(&move);
}
