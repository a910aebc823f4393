/*
 * A condition is a set of intervals of values, spelled as an index spells them. So a record passes it exactly
 * if a scan of those intervals would find the record.
 */
#ifndef DB_COLLECTIONS_CONDITIONS_H
#define DB_COLLECTIONS_CONDITIONS_H

#include "db/collections/stored.h"

/* The place just before, or just after, all that begins with the bytes. */
struct edge {
    struct slice bytes;
    bool after;
};

struct interval {
    struct edge from;
    struct edge to;
};

struct condition {
    struct term term;
    struct interval *intervals; /* rising, and apart */
    size_t count;
    bool points; /* each is one value */
};

enum comparison {
    COMPARE_EQUAL,
    COMPARE_UNEQUAL,
    COMPARE_BELOW,
    COMPARE_UP_TO,
    COMPARE_ABOVE,
    COMPARE_FROM,
    COMPARE_PREFIX
};

/* Appends a value as the term sorts it, rising. An id is spelled as the subkey that ends an index's entry. */
void term_spell(struct buffer *spelled, const struct term *term, gem_value value);

/* The values have the field's type, or are nil for none. Only COMPARE_EQUAL takes other than one. */
struct condition condition_make(TALLOC_CTX *owner, struct term term, enum comparison comparison,
                                const gem_value *values, size_t count);

/* Narrows a condition to what another of the same term allows too. */
void condition_narrow(TALLOC_CTX *owner, struct condition *condition, const struct condition *other);

/* Whether the record's field, or any element of it, passes. It uses the buffer. */
bool condition_holds(const struct condition *condition, struct transaction *transaction, gem_object *record,
                     struct buffer *room);

/* A record's value in a field. It lasts until the next read. */
gem_value field_of(struct transaction *transaction, gem_object *record, const struct declared_field *field);

/* Calls visit for that value; or for each element of a list, and for nil if it has none. Stops if one returns
 * true. */
bool any_value_of(struct transaction *transaction, gem_object *record, const struct declared_field *field,
                  bool (*visit)(void *data, gem_value value), void *data);

static inline bool terms_alike(const struct term *a, const struct term *b)
{
    return a->field == b->field && a->nocase == b->nocase;
}

#endif
