/* Collects keys and ranges within a bound. */
#include "db/session/footprint.h"

#include "db/wire/key_set.h"

static void append(struct footprint *footprint, struct operation assertion)
{
    if (footprint->operations.size == 0 || assertion.key.id < footprint->first_id)
        footprint->first_id = assertion.key.id;
    if (assertions_add(&footprint->operations, assertion))
        footprint->last_range = 0;
}

void footprint_add_key(struct footprint *footprint, struct key key)
{
    append(footprint, assertion_of_key(key));
}

/* If the latest range touches this one, takes it out and widens this one to cover it. */
static void absorb_latest(struct footprint *footprint, struct range *range, struct held_key *room)
{
    struct buffer *operations = &footprint->operations;
    uint8_t *start = operations->data + footprint->last_range - 1;
    struct reader reader = {start, operations->size - (footprint->last_range - 1), false};
    struct operation latest;

    /* Changing a range means moving the operations after it, so a range with many after it is left alone. */
    if (reader.left > (size_t)4 * BOUND_LIMIT || !read_operation(&reader, &latest))
        return;
    if (key_compare(latest.end, range->from) == 0)
        range->from = key_hold(room, latest.key);
    else if (key_compare(latest.key, range->to) == 0)
        range->to = key_hold(room, latest.end);
    else
        return;
    memmove(start, reader.at, reader.left);
    operations->size = footprint->last_range - 1 + reader.left;
}

void footprint_add_range(struct footprint *footprint, struct range range)
{
    struct held_key room;

    if (footprint->last_range > 0)
        absorb_latest(footprint, &range, &room);
    footprint->last_range = footprint->operations.size + 1;
    append(footprint, assertion_of_range(range));
}

void footprint_add_operation(struct footprint *footprint, const struct operation *operation)
{
    /* Every commit of an application asserts its migration fence, and they must not all queue to lock it. */
    if (operation->key.id == ID_MIGRATIONS && operation->code == OPERATION_ASSERT)
        return;
    if (operation->code == OPERATION_ASSERT_RANGE)
        footprint_add_range(footprint, (struct range){operation->key, operation->end});
    else
        footprint_add_key(footprint, operation->key);
}

void footprint_add_operations(struct footprint *footprint, struct slice operations)
{
    struct operation operation;

    for (struct reader reader = reader_of(operations); read_operation(&reader, &operation);)
        footprint_add_operation(footprint, &operation);
}

void footprint_clear(struct footprint *footprint)
{
    buffer_clear(&footprint->operations);
    footprint->last_range = 0;
}
