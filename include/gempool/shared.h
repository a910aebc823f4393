/*
 * Objects that many transactions can change at once. None of them needs sizing or cleaning up.
 *
 *   counter   a sum                       two transactions conflict when a floor no longer holds
 *   queue     first in, first out         when both take the same element
 *   bag       values, each with a count   when together they remove more than there is
 *
 * Adding reads nothing, so it never conflicts, even when serializable. gem_add, gem_size and gem_scan work on
 * queues and bags; a scan gives each element in turn, with a nil key. gem_has and gem_remove take a bag's
 * element.
 */
#ifndef GEMPOOL_SHARED_H
#define GEMPOOL_SHARED_H

#include <gempool/value.h>

gem_object *gem_new_counter(void);
int64_t gem_counter_value(gem_object *counter);

/* Adds an amount, which may be negative. Raises RangeError if the sum would not fit 64 bits. */
void gem_counter_add(gem_object *counter, int64_t amount);

/* Subtracts unless that would leave less than least, and says whether it did. The commit checks again. */
bool gem_counter_take(gem_object *counter, int64_t amount, int64_t least);

/* Elements are in the order of the commits that added them. nil cannot be one. */
gem_object *gem_new_queue(void);

/* The first element, or nil if there is none. gem_queue_take removes it. */
gem_value gem_queue_peek(gem_object *queue);
gem_value gem_queue_take(gem_object *queue);

/* Elements are the same when gem_equal says so, and have no set order. Text may have GEM_KEY_LIMIT bytes. */
gem_object *gem_new_bag(void);

#define gem_bag_count(bag, element) gem_bag_count_with(bag, GEM_VALUE(element))
int64_t gem_bag_count_with(gem_object *bag, gem_value element);

#endif
