/* Searches a block, trusting nothing that it reads there to be in bounds. */
#include "db/wire/block.h"

void block_open(struct open_block *open, const struct block *block)
{
    size_t from_size = READ_ONCE(block->from_size);
    size_t to_size = READ_ONCE(block->to_size);
    size_t count = READ_ONCE(block->count);
    size_t slots = block_slots_offset(from_size + to_size);

    if (from_size > BOUND_LIMIT || to_size > BOUND_LIMIT ||
        slots + count * sizeof(struct block_slot) > BLOCK_SIZE)
        from_size = to_size = count = slots = 0;
    open->block = block;
    open->range.from = (struct key){READ_ONCE(block->from_id), block->rest, from_size};
    open->range.to = (struct key){READ_ONCE(block->to_id), block->rest + from_size, to_size};
    open->since = READ_ONCE(block->since);
    open->slots = (const struct block_slot *)((const uint8_t *)block + slots);
    open->count = count;
    open->shared = READ_ONCE(block->shared);
}

uint16_t block_head(const struct open_block *open, struct key key)
{
    if (open->range.from.id != open->range.to.id) {
        uint64_t distance = key.id - open->range.from.id;
        return distance < UINT16_MAX ? (uint16_t)distance : UINT16_MAX;
    }
    return (uint16_t)((key.size > open->shared ? key.sub[open->shared] << 8 : 0) |
                      (key.size > open->shared + 1 ? key.sub[open->shared + 1] : 0));
}

/* Reads the varint at *at. At the end of the block it stops short, leaving *at past BLOCK_SIZE. */
static inline uint64_t take_varint(const uint8_t *bytes, size_t *at)
{
    uint64_t number = *at < BLOCK_SIZE ? READ_ONCE(bytes[*at]) : 0x80;

    if (number < 0x80) {
        ++*at;
        return number;
    }
    number = 0;
    for (unsigned shift = 0; *at < BLOCK_SIZE && shift < 64; shift += 7) {
        uint8_t byte = READ_ONCE(bytes[*at]);
        ++*at;
        number |= (uint64_t)(byte & 0x7f) << shift;
        if (byte < 0x80)
            return number;
    }
    *at = BLOCK_SIZE + 1;
    return 0;
}

static inline bool take_key(const struct open_block *open, size_t *at, struct key *key)
{
    const uint8_t *bytes = (const uint8_t *)open->block;
    uint64_t distance = take_varint(bytes, at);
    uint64_t size = take_varint(bytes, at);

    if (size > SUBKEY_LIMIT || *at + size > BLOCK_SIZE)
        return false;
    *key = (struct key){open->range.from.id + distance, bytes + *at, size};
    *at += size;
    return true;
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
        if (READ_ONCE(open->slots[middle].head) == head && take_key(open, &at, &there))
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

bool block_read_version(const struct open_block *open, size_t offset, struct block_version *version)
{
    const uint8_t *bytes = (const uint8_t *)open->block;

    if (!take_key(open, &offset, &version->key))
        return false;
    version->commit = take_varint(bytes, &offset);
    if (offset + sizeof version->older > BLOCK_SIZE)
        return false;
    version->older = (uint16_t)(READ_ONCE(bytes[offset]) | READ_ONCE(bytes[offset + 1]) << 8);
    offset += sizeof version->older;

    uint64_t code = take_varint(bytes, &offset);
    uint64_t size = code >= SIZE_CODE_FIRST ? code - SIZE_CODE_FIRST : 0;
    if (size > BLOCK_RECORD_LIMIT || offset + size > BLOCK_SIZE)
        return false;
    version->holding = code == SIZE_CODE_DELETED ? HOLDING_NOTHING
                       : code == SIZE_CODE_LARGE ? HOLDING_LARGE
                                                 : HOLDING_RECORD;
    version->bytes = (struct slice){bytes + offset, size};
    return true;
}

bool block_version_at(const struct open_block *open, size_t slot, uint64_t view,
                      struct block_version *version)
{
    size_t offset = READ_ONCE(open->slots[slot].offset);

    while (block_read_version(open, offset, version)) {
        if (version->commit <= view)
            return true;
        if (version->older == OLDER_NOTHING) {
            *version = (struct block_version){.key = version->key, .commit = open->since};
            return open->since <= view;
        }
        /* Older versions lie at higher offsets, so this also ends a loop in a block that is being changed. */
        if (version->older <= offset)
            return false;
        offset = version->older;
    }
    return false;
}
