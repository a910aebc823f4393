/* Searches a block, trusting nothing that it reads there to be in bounds. */
#include "db/wire/block.h"

uint16_t block_head(const struct open_block *open, struct key key)
{
    if (open->range.from.id != open->range.to.id) {
        uint64_t distance = key.id - open->range.from.id;
        return distance < UINT16_MAX ? (uint16_t)distance : UINT16_MAX;
    }
    return (uint16_t)((key.size > open->shared ? key.sub[open->shared] << 8 : 0) |
                      (key.size > open->shared + 1 ? key.sub[open->shared + 1] : 0));
}

/* The first slot whose head is not below this one. It has no branch that the processor could guess wrong. */
static inline size_t first_with_head(const struct block_slot *slots, size_t count, unsigned head)
{
    size_t low = 0;

    while (count > 1) {
        size_t half = count / 2;
        low += READ_ONCE(slots[low + half - 1].head) < head ? half : 0;
        count -= half;
    }
    return low + (count == 1 && READ_ONCE(slots[low].head) < head);
}

size_t block_search(const struct open_block *open, struct key key, bool *exact)
{
    uint16_t head = block_head(open, key);
    size_t low = first_with_head(open->slots, open->count, head);
    size_t high = open->count;
    size_t stride = 1;

    /* Few keys share a head, as a rule. So this tries the first of them, and then ever further ones. */
    *exact = false;
    while (low < high) {
        size_t middle = low + (stride - 1 < (high - low) / 2 ? stride - 1 : (high - low) / 2);
        size_t at = READ_ONCE(open->slots[middle].offset);
        struct key there;
        int order = 1;
        if (READ_ONCE(open->slots[middle].head) == head && block_take_key(open, &at, &there))
            order = key_compare(there, key);
        if (order == 0) {
            *exact = true;
            return middle;
        }
        if (order < 0)
            low = middle + 1;
        else
            high = middle;
        stride *= order < 0 ? 4 : 1;
    }
    return low;
}
