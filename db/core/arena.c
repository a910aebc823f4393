/*
 * Blocks are cut one after another from the newest chunk. A freed block goes on the list for its size. A
 * chunk whose blocks are all free goes back to talloc, so values that keep growing leave no trail of old
 * sizes.
 */
#include "db/core/arena.h"

#include <bsd/sys/queue.h>
#include <stdint.h>
#include <string.h>

#include "db/core/audit.h"

/* The address sanitizer is told which parts of a chunk are in use. */
#ifdef __SANITIZE_ADDRESS__
#include <sanitizer/asan_interface.h>
#else
#define ASAN_POISON_MEMORY_REGION(start, size) ((void)0)
#define ASAN_UNPOISON_MEMORY_REGION(start, size) ((void)0)
#endif

enum {
    POOL_SIZE = 1024, /* smaller than any chunk: one inside the pool could not outlast a reset by itself */
    FIRST_CHUNK = 4 << 10,
    LARGEST_CHUNK = 64 << 10,

    /* Sizes, header included, go up in steps as far as STEPPED_LIMIT, and then four to each doubling. */
    SMALLEST_BLOCK = 32,
    STEP = 16,
    STEPPED_LIMIT = 256,
    LARGEST_BLOCK = 2048, /* a larger one has a chunk to itself */
    SIZE_COUNT = STEPPED_LIMIT / STEP + 1 + 3 * 4
};

struct header {
    uint32_t offset; /* from the start of its chunk */
    uint16_t size;   /* 0 if it has the chunk to itself */
    uint16_t list;   /* that it goes on when it is freed */
};

struct free_block {
    struct header header;
    LIST_ENTRY(free_block) link;
};

struct chunk {
    struct arena *arena; /* NULL once it has outlasted that */
    LIST_ENTRY(chunk) link;
    uint32_t size;
    uint32_t used;
    uint32_t blocks; /* that are not free */
    uint32_t pins;
    bool is_first; /* it is used again after a reset, so it does not hang from the pool */
};

struct arena {
    TALLOC_CTX *pool;
    LIST_HEAD(, chunk) chunks;
    struct chunk *newest; /* that blocks are cut from, or NULL */
    size_t size;
    bool any_freed;
    LIST_HEAD(, free_block) free[SIZE_COUNT];
};

static struct header *header_of(void *block)
{
    return (struct header *)block - 1;
}

static struct chunk *chunk_of(struct header *header)
{
    return (struct chunk *)((char *)header - header->offset);
}

static void free_chunk(struct chunk *chunk)
{
    ASAN_UNPOISON_MEMORY_REGION(chunk, chunk->size);
    talloc_free(chunk);
}

static __attribute__((noinline)) struct chunk *add_chunk(struct arena *arena, size_t size, bool is_first)
{
    struct chunk *chunk = must(talloc_named_const(is_first ? arena : arena->pool, size, "arena chunk"));

    *chunk =
        (struct chunk){.arena = arena, .size = (uint32_t)size, .used = sizeof *chunk, .is_first = is_first};
    ASAN_POISON_MEMORY_REGION(chunk + 1, size - sizeof *chunk);
    LIST_INSERT_HEAD(&arena->chunks, chunk, link);
    arena->size += size;
    return chunk;
}

static void *cut(struct chunk *chunk, size_t size, struct header header)
{
    struct header *start = (struct header *)((char *)chunk + chunk->used);

    ASAN_UNPOISON_MEMORY_REGION(start, size);
    header.offset = chunk->used;
    *start = header;
    chunk->used += (uint32_t)size;
    chunk->blocks++;
    return start + 1;
}

static struct header header_for(size_t size)
{
    if (size <= STEPPED_LIMIT) {
        size_t steps = size < SMALLEST_BLOCK ? SMALLEST_BLOCK / STEP : (size + STEP - 1) / STEP;
        return (struct header){.size = (uint16_t)(steps * STEP), .list = (uint16_t)steps};
    }

    unsigned doublings = (unsigned)(__builtin_clzl(STEPPED_LIMIT) - __builtin_clzl(size - 1));
    size_t quarter = (size_t)STEPPED_LIMIT / 4 << doublings;
    size_t quarters = (size + quarter - 1) / quarter; /* from 5 to 8 */
    return (struct header){.size = (uint16_t)(quarters * quarter),
                           .list = (uint16_t)(STEPPED_LIMIT / STEP + 4 * doublings + quarters - 4)};
}

static void start_chunk(struct arena *arena)
{
    size_t size = arena->newest != NULL ? 2 * (size_t)arena->newest->size : FIRST_CHUNK;

    arena->newest = add_chunk(arena, size < LARGEST_CHUNK ? size : LARGEST_CHUNK, arena->newest == NULL);
}

void *arena_carve(struct arena *arena, size_t size)
{
    size += sizeof(struct header);
    if (size > LARGEST_BLOCK)
        return cut(add_chunk(arena, sizeof(struct chunk) + size, false), size, (struct header){0});

    struct header header = header_for(size);
    struct free_block *reused = LIST_FIRST(&arena->free[header.list]);
    if (reused != NULL) {
        LIST_REMOVE(reused, link);
        ASAN_UNPOISON_MEMORY_REGION(reused, header.size);
        chunk_of(&reused->header)->blocks++;
        return &reused->header + 1;
    }
    if (arena->newest == NULL || arena->newest->size - arena->newest->used < header.size)
        start_chunk(arena);
    return cut(arena->newest, header.size, header);
}

static void remove_chunk(struct chunk *chunk)
{
    chunk->arena->size -= chunk->size;
    LIST_REMOVE(chunk, link);
    free_chunk(chunk);
}

void arena_free(void *block)
{
    struct free_block *freed = (struct free_block *)header_of(block);
    struct chunk *chunk = chunk_of(&freed->header);
    struct arena *arena = chunk->arena;

    AUDIT(arena != NULL && chunk->blocks > 0);
    if (freed->header.size == 0) {
        remove_chunk(chunk);
        return;
    }
    LIST_INSERT_HEAD(&arena->free[freed->header.list], freed, link);
    ASAN_POISON_MEMORY_REGION(freed + 1, freed->header.size - sizeof *freed);
    arena->any_freed = true;
    if (--chunk->blocks > 0 || chunk == arena->newest)
        return;
    for (uint32_t at = sizeof *chunk; at < chunk->used; at += freed->header.size) {
        freed = (struct free_block *)((char *)chunk + at);
        LIST_REMOVE(freed, link);
    }
    remove_chunk(chunk);
}

void arena_pin(void *block)
{
    chunk_of(header_of(block))->pins++;
}

void arena_unpin(void *block, bool and_free)
{
    struct chunk *chunk = chunk_of(header_of(block));

    AUDIT(chunk->pins > 0);
    chunk->pins--;
    if (chunk->arena == NULL && chunk->pins == 0)
        free_chunk(chunk);
    else if (chunk->arena != NULL && and_free)
        arena_free(block);
}

/* Takes the pinned chunks out of the arena. Returns the first chunk, if it still has that. */
static struct chunk *let_pinned_go(struct arena *arena)
{
    struct chunk *first = NULL;
    struct chunk *chunk;

    LIST_FOREACH (chunk, &arena->chunks, link) {
        if (chunk->pins > 0) {
            chunk->arena = NULL;
            talloc_steal(NULL, chunk);
            continue;
        }
        ASAN_UNPOISON_MEMORY_REGION(chunk, chunk->size);
        if (chunk->is_first)
            first = chunk;
    }
    return first;
}

void arena_reset(struct arena *arena)
{
    struct chunk *first = let_pinned_go(arena);

    talloc_free_children(arena->pool);
    if (arena->any_freed)
        memset(arena->free, 0, sizeof arena->free);
    arena->any_freed = false;
    LIST_INIT(&arena->chunks);
    arena->newest = first;
    arena->size = 0;
    if (first == NULL)
        return;
    first->used = sizeof *first;
    first->blocks = 0;
    ASAN_POISON_MEMORY_REGION(first + 1, first->size - sizeof *first);
    LIST_INSERT_HEAD(&arena->chunks, first, link);
    arena->size = first->size;
}

static int free_arena(struct arena *arena)
{
    let_pinned_go(arena);
    return 0;
}

struct arena *arena_new(TALLOC_CTX *owner)
{
    struct arena *arena = must(talloc_zero(owner, struct arena));

    arena->pool = must(talloc_pool(arena, POOL_SIZE));
    talloc_set_name_const(arena->pool, "arena");
    talloc_set_destructor(arena, free_arena);
    return arena;
}

TALLOC_CTX *arena_pool(struct arena *arena)
{
    return arena->pool;
}

size_t arena_size(const struct arena *arena)
{
    return arena->size;
}
