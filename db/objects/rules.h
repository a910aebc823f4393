/*
 * What db/objects asks of db/collections, which lies above it and defines this table. It asks only about an
 * object that has one of the traits in TRAITS_DECLARED.
 */
#ifndef DB_OBJECTS_RULES_H
#define DB_OBJECTS_RULES_H

#include "db/objects/edits.h"

struct rules {
    /* Checks an edit and makes it. False leaves it to the caller: no declaration covers the object any more.
     */
    bool (*edit)(const struct found *found, struct edit *edit);

    /* For a name that a record has no slot of: the slot that holds that field, or nil. */
    gem_value (*slot_of)(const struct found *record, gem_value name);

    /* The name under which a scan shows a record's slot, or nil if it does not. */
    gem_value (*name_of)(const struct found *record, gem_value slot);

    /* Raises unless an index can look for that slot, which the record lacks. */
    void (*check_path)(const struct found *record, gem_value slot);

    /* Raises unless a table that is in a field may become a dict. */
    void (*check_spread)(const struct found *table);

    /* Raises if a dict is a declared collection, which the root must keep under that key. */
    void (*check_unrooted)(const struct found *dict, gem_value key);
};

extern const struct rules declared_rules;

#endif
