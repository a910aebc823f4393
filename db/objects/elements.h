/* Collections, which keep each element in a record of its own. */
#ifndef DB_OBJECTS_ELEMENTS_H
#define DB_OBJECTS_ELEMENTS_H

#include "db/objects/layout.h"

int64_t elements_count(const struct found *collection);

/* The record of the element under a key, or NULL. */
struct record *elements_get(const struct found *collection, gem_value key);

/*
 * Whether a bag's element has been removed more often than it is there, which counts as absent. It happens
 * when a transaction continues on to a view in which another has removed the same occurrence.
 */
static inline bool element_is_overdrawn(gem_kind kind, const struct record *record)
{
    return kind == GEM_BAG && record_sum(record) < 0;
}

/* The value that an element's record holds. It points into the record. */
gem_value element_value(gem_kind kind, const struct record *record);

/* Passes the ids of the objects among a collection's elements to visit, up to ID_LIST_LIMIT at a time. */
typedef void id_visitor(struct transaction *transaction, const uint64_t *ids, size_t count, void *data);
void elements_visit_ids(struct transaction *transaction, gem_object *collection, const char *function,
                        id_visitor *visit, void *data);

void array_set(const struct found *array, gem_value index, gem_value value);
gem_value array_pop(const struct found *array);

void dict_set(const struct found *dict, gem_value key, gem_value value);
bool dict_remove(const struct found *dict, gem_value key);

void queue_add(const struct found *queue, gem_value value);

void bag_add(const struct found *bag, gem_value element);
bool bag_remove(const struct found *bag, gem_value element);

#endif
