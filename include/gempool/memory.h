/*
 * Temporary object space: the bounded memory of the current transaction. It holds what the transaction has
 * written, the strings it has been handed, and what is allocated here. Passing its threshold signals
 * AlmostOutOfMemory; passing its size raises OutOfMemory, and a gem is then replaced. Objects that are only
 * read stay in the host's page cache, and never fill the space.
 *
 * Memory from here is freed for you: in a request, once the reply is sent and the after-commit actions have
 * run, or when the attempt fails; elsewhere, when the transaction ends.
 */
#ifndef GEMPOOL_MEMORY_H
#define GEMPOOL_MEMORY_H

#include <stddef.h>

/* Zeroed memory. Never NULL. Raises LimitError for more than about 250 MB at once. */
void *gem_alloc(size_t size) __attribute__((malloc, returns_nonnull));

/* printf into temporary object space. */
char *gem_format(const char *format, ...) __attribute__((format(printf, 1, 2), returns_nonnull));

/*
 * The talloc context that these hang from, for talloc's own functions and destructors. What those allocate
 * and free is counted too, some library calls later.
 */
void *gem_context(void);

/* Bytes of the space in use. It walks what has been allocated. */
size_t gem_space_used(void);

#endif
