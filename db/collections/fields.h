/* Checks any value against its field, and makes a list or JSON a part of the record that is to hold it. */
#ifndef DB_COLLECTIONS_FIELDS_H
#define DB_COLLECTIONS_FIELDS_H

#include "db/collections/stored.h"
#include "db/collections/values.h"

enum {
    JSON_DEPTH_LIMIT = 64
};

struct checker {
    struct transaction *transaction;
    enum origin origin;
    /* Unless NULL: whether a plain object is to become a record of that collection. Nothing is then relied
     * on. */
    bool (*will_adopt)(void *data, const char *collection, uint64_t id);
    void *data;
    char problem[PROBLEM_SIZE];
};

/* Converts a value that is not nil, or says what is wrong. It changes nothing: a list's elements are only
 * tried. */
bool value_fits(struct checker *checker, const struct declared_field *field, gem_value *value);

/* The same for one element of a list, or for a value within JSON that has that many tables around it. */
bool element_fits(struct checker *checker, const struct declared_field *field, gem_value *value, int depth);

/* The value of JSON, in new tables if it needs any. A string points into the JSON. */
gem_value objects_of_json(const json_t *json);

/* The field's default, in new objects if it needs any; or nil. A list that is required and has none is empty.
 */
gem_value value_by_default(const struct declared_field *field);

/* What the holder is to store for a value that fits: for a list or JSON, that table as its own, or a copy. */
gem_value value_take(struct checker *checker, const struct declared_field *field, gem_value value,
                     uint64_t holder);

/* For a table whose writers have asked no declaration so far: the commit conflicts with each of theirs. */
void table_seize(struct transaction *transaction, gem_object *table);

/* Whether a stored value needs no value_take. */
bool value_is_taken(struct transaction *transaction, const struct declared_field *field, gem_value value,
                    uint64_t holder);

#endif
