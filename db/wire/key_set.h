/*
 * Sets of keys, written as runs of assert operations: one for a key, and one for a range. A set that would be
 * too large grows to cover the keys between its closest neighbours, and never loses a key.
 */
#ifndef DB_WIRE_KEY_SET_H
#define DB_WIRE_KEY_SET_H

#include "db/wire/message.h"

enum {
    KEY_SET_LIMIT = 4 << 20 /* bytes, which hold about 800,000 objects exactly */
};

static inline struct operation assertion_of_key(struct key key)
{
    return (struct operation){.code = OPERATION_ASSERT, .key = key};
}

static inline struct operation assertion_of_range(struct range range)
{
    return (struct operation){.code = OPERATION_ASSERT_RANGE, .key = range.from, .end = range.to};
}

/*
 * Sorts assertions and joins those that overlap. If they still take more than limit bytes, it joins the
 * closest neighbours until they fit, or are one range.
 */
void assertions_compact(struct buffer *assertions, size_t limit);

/* Appends an assertion. At twice KEY_SET_LIMIT it compacts them all first, and returns true. */
bool assertions_add(struct buffer *assertions, struct operation assertion);

/* Compacted assertions that can be searched. It never changes. */
struct key_set {
    struct buffer assertions;
    uint32_t *offsets; /* of each */
    size_t count;
};

/* Compacts the assertions to that limit, and takes them over, leaving the buffer empty. */
struct key_set *key_set_new(TALLOC_CTX *owner, struct buffer *assertions, size_t limit);

/* Whether the set has any of the keys of an assertion, in logarithmic time. */
bool key_set_meets(const struct key_set *set, const struct operation *assertion);

#endif
