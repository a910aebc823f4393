/*
 * Lua's allocator, which counts each request's memory apart. One garbage collector serves all the requests of
 * a state, and frees one's garbage while another is running. So every block ends with the tag of the account
 * that paid for it, and is refunded there.
 */
#ifndef FCGI_WORKER_LUA_HEAP_H
#define FCGI_WORKER_LUA_HEAP_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

struct vm;

struct account {
    uint32_t tag;        /* its place in the heap's list, and above that how often it has been closed */
    int64_t bytes;       /* garbage included */
    int64_t next_poll;   /* an allocation that would pass this many bytes is looked at more closely */
    bool grew_left_over; /* it has enlarged a block that it does not own */
    bool refused;        /* an allocation failed even after a collection, so the handler must end */
    size_t refused_size;
};

enum {
    SPARE_SIZES = 16
};

struct heap {
    struct account *paying;   /* for new blocks */
    struct account left_over; /* the application, its caches, and the garbage of handlers that have ended */
    struct account binding;   /* what the binding keeps for all requests together. It has no limit */
    struct account **accounts;
    uint32_t count;
    int64_t most; /* that one request may hold, garbage included */
    int64_t step; /* of growth, between two polls of the limits */

    /* The collector frees small blocks by the thousand, and malloc keeps only a few of each size at hand. */
    struct spare_block *spares[SPARE_SIZES];
    size_t spare_bytes;
};

void heap_start(struct vm *vm);

/* A lua_Alloc whose data is the vm. */
void *heap_allocate(void *data, void *block, size_t old_size, size_t size);

/* Adds an account, which must last as long as the vm. */
void heap_add_account(struct vm *vm, struct account *account);

/* Has an account pay for new blocks. Returns the one that did. */
static inline struct account *heap_charge_to(struct heap *heap, struct account *account)
{
    struct account *before = heap->paying;

    heap->paying = account;
    return before;
}

/* Makes an account's blocks left over, and the account empty. */
void heap_close_account(struct heap *heap, struct account *account);

/* The bytes of all the handlers that have begun and not ended. */
int64_t heap_in_handlers(const struct heap *heap);

#endif
