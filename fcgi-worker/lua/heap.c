/* Allocates for Lua with malloc, keeps the accounts, and refuses what is far past a request's limit. */
#include "fcgi-worker/lua/heap.h"

#include <assert.h>
#include <stdlib.h>

#include "fcgi-worker/lua/limits.h"
#include "fcgi-worker/lua/vm.h"

/*
 * A tag comes round again after 4,096 handlers. An old block is then refunded to the wrong account, which
 * passes the difference on to left_over as it closes.
 */
enum {
    PLACE_COUNT = 1 << 20,
    SHARED_ACCOUNTS = 2,
    SIZE_STEP = 16,
    MALLOC_HEADER = 8
};

/* The address sanitizer must see every block freed. */
#ifdef __SANITIZE_ADDRESS__
#define SPARE_LIMIT ((size_t)0)
#else
#define SPARE_LIMIT ((size_t)512 << 10)
#endif

struct spare_block {
    struct spare_block *next;
};

/* The steps that malloc takes for a block and its tag. Below SPARE_SIZES, that is also its list of spares. */
static inline size_t steps_for(size_t size)
{
    return (size + sizeof(uint32_t) + MALLOC_HEADER + SIZE_STEP - 1) / SIZE_STEP;
}

/* Blocks that share a list must have one size. */
static inline size_t size_to_ask(size_t size)
{
    size_t steps = steps_for(size);

    return SPARE_LIMIT > 0 && steps < SPARE_SIZES ? steps * SIZE_STEP - MALLOC_HEADER
                                                  : size + sizeof(uint32_t);
}

static int free_spares(struct vm *vm)
{
    for (size_t steps = 0; steps < SPARE_SIZES; steps++) {
        for (struct spare_block *block = vm->heap.spares[steps], *next; block != NULL; block = next) {
            next = block->next;
            free(block);
        }
    }
    return 0;
}

void heap_add_account(struct vm *vm, struct account *account)
{
    struct heap *heap = &vm->heap;

    assert(heap->count < PLACE_COUNT);
    if (heap->count == talloc_array_length(heap->accounts))
        heap->accounts = vm_must(talloc_realloc(vm, heap->accounts, struct account *, 2 * heap->count + 4));
    *account = (struct account){.tag = heap->count, .next_poll = INT64_MAX / 2};
    heap->accounts[heap->count++] = account;
}

void heap_start(struct vm *vm)
{
    heap_add_account(vm, &vm->heap.left_over);
    heap_add_account(vm, &vm->heap.binding);
    vm->heap.paying = &vm->heap.left_over;
    talloc_set_destructor(vm, free_spares);
}

void heap_close_account(struct heap *heap, struct account *account)
{
    heap->left_over.bytes += account->bytes;
    account->bytes = 0;
    account->grew_left_over = false;
    account->tag += PLACE_COUNT;
}

int64_t heap_in_handlers(const struct heap *heap)
{
    int64_t bytes = 0;

    for (uint32_t place = SHARED_ACCOUNTS; place < heap->count; place++)
        bytes += heap->accounts[place]->bytes;
    return bytes;
}

static bool refuse(struct account *account, size_t size)
{
    if (!account->refused)
        account->refused_size = size;
    account->refused = true;
    account->next_poll = 0;
    return false;
}

/* After a refusal Lua collects its garbage and asks again. If that is granted, the refusal is forgotten. */
static bool allows_past_poll(struct vm *vm, int64_t more, size_t size)
{
    const struct heap *heap = &vm->heap;
    struct account *account = heap->paying;

    if (account->tag % PLACE_COUNT < SHARED_ACCOUNTS)
        return false;
    if (more > heap->most - account->bytes)
        return refuse(account, size);
    if (size == account->refused_size)
        account->refused = false;
    if (!account->refused) {
        int64_t next = account->bytes + more + heap->step;
        account->next_poll = next < heap->most ? next : heap->most;
    }
    limits_poll_soon(vm);
    return true;
}

static inline bool allows(struct vm *vm, int64_t more, size_t size)
{
    const struct account *account = vm->heap.paying;

    return more <= account->next_poll - account->bytes || allows_past_poll(vm, more, size);
}

static inline struct account *owner_of(struct heap *heap, const void *block, size_t size)
{
    uint32_t tag;

    memcpy(&tag, (const char *)block + size, sizeof tag);

    struct account *account = heap->accounts[tag % PLACE_COUNT];
    return account->tag == tag ? account : &heap->left_over;
}

static inline void *give_to(struct account *account, void *block, size_t size)
{
    if (block != NULL) {
        memcpy((char *)block + size, &account->tag, sizeof account->tag);
        account->bytes += (int64_t)size;
    }
    return block;
}

/*
 * A request does not pay for a shared block that it happens to enlarge. One such is Lua's table of all
 * strings, which is as large as all the requests together make it.
 */
static bool allows_in_shared_block(struct heap *heap, size_t size)
{
    struct account *account = heap->paying;

    if (account->tag % PLACE_COUNT < SHARED_ACCOUNTS)
        return true;
    account->grew_left_over = true;
    return (int64_t)size <= heap->most || (int64_t)size <= heap->most + heap_in_handlers(heap) ||
           refuse(account, size);
}

__attribute__((noinline)) static void *resize(struct vm *vm, void *block, size_t old_size, size_t size)
{
    struct heap *heap = &vm->heap;
    struct account *owner = owner_of(heap, block, old_size);
    bool is_own = owner == heap->paying;

    if (size > old_size &&
        !(is_own ? allows(vm, (int64_t)(size - old_size), size) : allows_in_shared_block(heap, size)))
        return NULL;

    void *moved = realloc(block, size_to_ask(size));
    if (moved == NULL)
        return NULL;
    owner->bytes -= (int64_t)old_size;
    /* The collector shrinks blocks, whoever owns them. */
    if (!is_own && size > old_size && owner != &heap->binding)
        owner = &heap->left_over;
    return give_to(owner, moved, size);
}

__attribute__((noinline)) static void *allocate(struct vm *vm, size_t size)
{
    if (!allows(vm, (int64_t)size, size))
        return NULL;

    return give_to(vm->heap.paying, malloc(size_to_ask(size)), size);
}

static inline void *allocate_spare(struct vm *vm, size_t size)
{
    struct heap *heap = &vm->heap;
    size_t steps = steps_for(size);
    struct spare_block *block = steps < SPARE_SIZES ? heap->spares[steps] : NULL;

    if (block == NULL || (int64_t)size > heap->paying->next_poll - heap->paying->bytes)
        return allocate(vm, size);
    heap->spares[steps] = block->next;
    heap->spare_bytes -= steps * SIZE_STEP;
    return give_to(heap->paying, block, size);
}

static inline void release(struct heap *heap, struct spare_block *block, size_t size)
{
    size_t steps = steps_for(size);

    owner_of(heap, block, size)->bytes -= (int64_t)size;
    if (steps >= SPARE_SIZES || heap->spare_bytes + steps * SIZE_STEP > SPARE_LIMIT) {
        free(block);
        return;
    }
    block->next = heap->spares[steps];
    heap->spares[steps] = block;
    heap->spare_bytes += steps * SIZE_STEP;
}

void *heap_allocate(void *data, void *block, size_t old_size, size_t size)
{
    struct vm *vm = data;

    if (size != 0)
        return block == NULL ? allocate_spare(vm, size) : resize(vm, block, old_size, size);
    if (block != NULL)
        release(&vm->heap, block, old_size);
    return NULL;
}
