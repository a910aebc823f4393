/* The writer's half of a sequence lock. A reader that sees one even number before and after saw no change. */
#ifndef DB_STONE_SEQUENCE_H
#define DB_STONE_SEQUENCE_H

#include <stdatomic.h>
#include <stdint.h>

static inline void change_begin(_Atomic uint64_t *sequence)
{
    atomic_store_explicit(sequence, atomic_load_explicit(sequence, memory_order_relaxed) + 1,
                          memory_order_relaxed);
    atomic_thread_fence(memory_order_release);
}

static inline void change_end(_Atomic uint64_t *sequence)
{
    atomic_store_explicit(sequence, atomic_load_explicit(sequence, memory_order_relaxed) + 1,
                          memory_order_release);
}

#endif
