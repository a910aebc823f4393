/*
 * A set of object ids, and a stack of those that have been added and not yet taken. Both live in unnamed
 * files once they outgrow their share of memory. A failure of those raises RepositoryError.
 */
#ifndef DB_OBJECTS_MARKS_H
#define DB_OBJECTS_MARKS_H

#include <stdbool.h>
#include <stdint.h>
#include <talloc.h>

/* Enough for 128 million ids. */
#define MARKS_MEMORY ((size_t)16 << 20)

struct marks;

struct marks *marks_new(TALLOC_CTX *owner, const char *folder, size_t memory);

bool marks_have(struct marks *marks, uint64_t id);

/* Adds an id, unless it has been added before. */
void marks_add(struct marks *marks, uint64_t id);

/* Adds it to the set alone. False if it was there. */
bool marks_set(struct marks *marks, uint64_t id);

/* How many ids the stack has; and one of them, which stays in the set. */
uint64_t marks_untaken(const struct marks *marks);
uint64_t marks_take(struct marks *marks);

/* A list of numbers that grows at its end, and spills in the same way. */
struct numbers;

struct numbers *numbers_new(TALLOC_CTX *owner, const char *folder, size_t memory);
void numbers_add(struct numbers *numbers, uint64_t number);
uint64_t numbers_count(const struct numbers *numbers);
uint64_t numbers_at(struct numbers *numbers, uint64_t position);

#endif
