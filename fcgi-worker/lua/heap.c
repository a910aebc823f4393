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
    SHARED_ACCOUNTS = 2
};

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

    void *moved = realloc(block, size + sizeof owner->tag);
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
    if (size == 0 || !allows(vm, (int64_t)size, size))
        return NULL;

    void *block = malloc(size + sizeof vm->heap.paying->tag);
    return give_to(vm->heap.paying, block, size);
}

void *heap_allocate(void *data, void *block, size_t old_size, size_t size)
{
    struct vm *vm = data;

    if (block == NULL)
        return allocate(vm, size);
    if (size != 0)
        return resize(vm, block, old_size, size);
    owner_of(&vm->heap, block, old_size)->bytes -= (int64_t)old_size;
    free(block);
    return NULL;
}
