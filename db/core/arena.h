/*
 * An arena: a talloc pool, with small blocks carved from its chunks, which all end in one free. talloc's own
 * 96-byte header would double the size of those blocks, and its pools reuse no space until they are empty.
 * Here a block has an 8-byte header, and one that is freed is reused at once. For one thread at a time.
 */
#ifndef DB_CORE_ARENA_H
#define DB_CORE_ARENA_H

#include <stdbool.h>
#include <stddef.h>
#include <talloc.h>

struct arena;

struct arena *arena_new(TALLOC_CTX *owner);

/* A block, aligned to 8 bytes and not zeroed. The size is at most BUFFER_LIMIT. */
void *arena_carve(struct arena *arena, size_t size) __attribute__((malloc, returns_nonnull));

/* Frees one block early. It must not be pinned. */
void arena_free(void *block);

/*
 * Lets a block outlast a reset or the end of its arena, until it is unpinned as often as it was pinned. That
 * keeps its whole chunk: at most 64 KB, unless the block has a chunk to itself. arena_unpin frees a block
 * that has outlasted its arena, and with and_free any other.
 */
void arena_pin(void *block);
void arena_unpin(void *block, bool and_free);

/* The pool, for talloc's own functions. What hangs from it ends with the blocks. */
TALLOC_CTX *arena_pool(struct arena *arena);

/* Ends every block that is not pinned. */
void arena_reset(struct arena *arena);

/* The bytes of its chunks. */
size_t arena_size(const struct arena *arena);

#endif
