/* Counters, queues and bags. Each is made of adds and appends, which the stone merges. */
#include <gempool/shared.h>
#include <inttypes.h>

#include "db/core/value.h"
#include "db/objects/elements.h"
#include "db/objects/index.h"
#include "db/objects/parents.h"

static struct key sum_key(const struct found *object)
{
    return tagged_key(object->id, SUBKEY_SIZE);
}

gem_object *gem_new_counter(void)
{
    return create_object(transaction_for_writing(SMALL_WRITE), GEM_COUNTER, NULL, 0);
}

static int64_t sum_of(const struct found *counter, enum reading reading)
{
    return record_sum(records_get(counter->transaction, sum_key(counter), reading));
}

int64_t gem_counter_value(gem_object *counter)
{
    struct found found = find_kind(transaction_for_reading(), counter, GEM_COUNTER, "gem_counter_value");

    return sum_of(&found, READ_ASSERTED);
}

struct counting {
    const struct found *counter;
    struct addition addition;
};

static void add_to_sum(void *data)
{
    const struct counting *counting = data;

    records_add(counting->counter->transaction, sum_key(counting->counter), counting->addition);
}

static void count(const struct found *counter, struct addition addition)
{
    struct counting counting = {counter, addition};

    if (upkeep_needed(counter->transaction, handle_of(counter->id)))
        upkeep_around(counter->transaction, handle_of(counter->id), (gem_value[]){gem_nil()}, 1, add_to_sum,
                      &counting);
    else
        add_to_sum(&counting);
}

void gem_counter_add(gem_object *counter, int64_t amount)
{
    struct found found =
        find_kind(transaction_for_writing(SMALL_WRITE), counter, GEM_COUNTER, "gem_counter_add");
    int64_t sum;

    /* The stone would refuse it too, but a request would be rerun until its timeout. */
    if (__builtin_add_overflow(sum_of(&found, READ_UNNOTICED), amount, &sum))
        gem_raise(GEM_RANGE_ERROR, "adding %" PRId64 " to a counter at %" PRId64 " would overflow", amount,
                  sum_of(&found, READ_ASSERTED));
    count(&found, ADDING(amount));
}

/* A yes is checked by the floor, which others' changes need not break. A no rests on the sum itself. */
static bool has_at_least(struct transaction *transaction, struct key key, int64_t least)
{
    return record_sum(records_get(transaction, key, READ_UNCHECKED)) >= least ||
           record_sum(records_get(transaction, key, READ_ASSERTED)) >= least;
}

bool gem_counter_take(gem_object *counter, int64_t amount, int64_t least)
{
    struct found found =
        find_kind(transaction_for_writing(SMALL_WRITE), counter, GEM_COUNTER, "gem_counter_take");
    int64_t needed;

    if (amount < 0)
        gem_raise(GEM_RANGE_ERROR, "cannot take a negative amount, %" PRId64, amount);
    if (__builtin_add_overflow(least, amount, &needed) ||
        !has_at_least(found.transaction, sum_key(&found), needed))
        return false;
    count(&found, (struct addition){.delta = -amount, .least = needed});
    return true;
}

gem_object *gem_new_queue(void)
{
    return create_object(transaction_for_writing(SMALL_WRITE), GEM_QUEUE, NULL, 0);
}

static struct slice spell(struct transaction *transaction, gem_value value)
{
    buffer_clear(&transaction->scratch);
    write_value(&transaction->scratch, value);
    return buffer_slice(&transaction->scratch);
}

void queue_add(const struct found *queue, gem_value value)
{
    if (value.type == GEM_NIL)
        gem_raise(GEM_TYPE_ERROR, "nil stands for an empty queue, so it cannot be an element");
    records_append(queue->transaction, tagged_key(queue->id, SUBKEY_ENTRY), spell(queue->transaction, value));
    buffer_clear(&queue->transaction->scratch);
    records_add(queue->transaction, sum_key(queue), ADDING(1));
}

static gem_value first_of(const struct found *queue, struct held_key *at)
{
    struct record *record =
        records_seek(queue->transaction, range_of_elements(queue->id), false, at, READ_ASSERTED);

    return record != NULL ? lend_value(queue->transaction, record, element_value(GEM_QUEUE, record))
                          : gem_nil();
}

gem_value gem_queue_peek(gem_object *queue)
{
    struct found found = find_kind(transaction_for_reading(), queue, GEM_QUEUE, "gem_queue_peek");
    struct held_key at;

    return first_of(&found, &at);
}

gem_value gem_queue_take(gem_object *queue)
{
    struct found found = find_kind(transaction_for_writing(SMALL_WRITE), queue, GEM_QUEUE, "gem_queue_take");
    struct held_key at;
    gem_value first = first_of(&found, &at);

    if (first.type != GEM_NIL) {
        records_delete(found.transaction, at.key);
        records_add(found.transaction, sum_key(&found), ADDING(-1));
        parents_note_removed(found.transaction, found.id, first);
    }
    return first;
}

gem_object *gem_new_bag(void)
{
    return create_object(transaction_for_writing(SMALL_WRITE), GEM_BAG, NULL, 0);
}

int64_t gem_bag_count_with(gem_object *bag, gem_value element)
{
    struct found found = find_kind(transaction_for_reading(), bag, GEM_BAG, "gem_bag_count");

    return record_sum(elements_get(&found, element));
}

/* The record repeats the element after its count, so that the stone can see a reference. */
static void change_count(const struct found *bag, struct key key, int64_t delta)
{
    records_add(bag->transaction, key,
                (struct addition){delta, delta < 0 ? -delta : INT64_MIN, {key.sub + 1, key.size - 1}});
    records_add(bag->transaction, sum_key(bag), ADDING(delta));
}

void bag_add(const struct found *bag, gem_value element)
{
    struct held_key room;

    change_count(bag, element_key(&room, bag, element), 1);
}

bool bag_remove(const struct found *bag, gem_value element)
{
    struct held_key room;

    if (!has_at_least(bag->transaction, element_key(&room, bag, element), 1))
        return false;
    change_count(bag, room.key, -1);
    parents_note_removed(bag->transaction, bag->id, element);
    return true;
}
