/* Packs versions into blocks, and takes them out again. The format is in db/wire/block.h. */
#include "db/stone/blocks.h"

#include "db/core/audit.h"
#include "db/stone/sequence.h"

static size_t varint_size(uint64_t number)
{
    return (size_t)(63 - __builtin_clzll(number | 1)) / 7 + 1;
}

static uint8_t *put_varint(uint8_t *at, uint64_t number)
{
    for (; number >= 0x80; number >>= 7)
        *at++ = (uint8_t)(number | 0x80);
    *at = (uint8_t)number;
    return at + 1;
}

static uint8_t *put_bytes(uint8_t *at, const uint8_t *bytes, size_t size)
{
    if (size > 0)
        memcpy(at, bytes, size);
    return at + size;
}

static size_t size_code(const struct block_version *version)
{
    return version->holding == HOLDING_NOTHING ? SIZE_CODE_DELETED
           : version->holding == HOLDING_LARGE ? SIZE_CODE_LARGE
                                               : SIZE_CODE_FIRST + version->bytes.size;
}

static size_t version_size(const struct block_version *version, uint64_t from_id)
{
    return varint_size(version->key.id - from_id) + varint_size(version->key.size) + version->key.size +
           varint_size(version->commit) + sizeof version->older + varint_size(size_code(version)) +
           version->bytes.size;
}

/* Writes a version below the others. A version is counted as dead once: when it is a deletion, or superseded.
 */
static void put_version(struct block *block, const struct block_version *version, uint16_t older,
                        bool superseded)
{
    size_t size = version_size(version, block->from_id);

    block->lowest -= size;
    block->dead += superseded || version->holding == HOLDING_NOTHING ? size : 0;
    block->deletions += version->holding == HOLDING_NOTHING;

    uint8_t *at = put_varint((uint8_t *)block + block->lowest, version->key.id - block->from_id);
    at = put_bytes(put_varint(at, version->key.size), version->key.sub, version->key.size);
    at = put_varint(at, version->commit);
    *at++ = (uint8_t)older;
    *at++ = (uint8_t)(older >> 8);
    put_bytes(put_varint(at, size_code(version)), version->bytes.data, version->bytes.size);
}

bool piece_next(const struct run *run, size_t limit, struct piece *piece)
{
    const struct block_version *versions = run_versions(run);
    size_t count = run_count(run);
    bool first = piece->size == 0;
    size_t start = first || count == 0 ? 0 : (size_t)(piece->versions - versions) + piece->count;
    struct key from = first ? run->range.from : piece->range.to;
    size_t bytes = 0;

    if (!first && start == count)
        return false;
    *piece = (struct piece){{from, run->range.to},
                            run->since,
                            count > 0 ? versions + start : NULL,
                            0,
                            block_slots_offset(from.size + run->range.to.size)};
    for (size_t at = start; at < count;) {
        bytes += sizeof(struct block_slot);
        do
            bytes += version_size(&versions[at], from.id);
        while (versions[at++].older == OLDER_FOLLOWS);

        struct key to = at < count ? versions[at].key : run->range.to;
        size_t size = block_slots_offset(from.size + to.size) + bytes;
        if (size > limit && piece->count > 0)
            break;
        piece->range.to = to;
        piece->count = at - start;
        piece->size = size;
    }
    return true;
}

static void set_range(struct block *block, struct range range)
{
    size_t shared = 0;

    while (shared < range.from.size && shared < range.to.size &&
           range.from.sub[shared] == range.to.sub[shared])
        shared++;
    block->from_id = range.from.id;
    block->to_id = range.to.id;
    block->from_size = (uint16_t)range.from.size;
    block->to_size = (uint16_t)range.to.size;
    block->shared = (uint16_t)shared;
    put_bytes(put_bytes(block->rest, range.from.sub, range.from.size), range.to.sub, range.to.size);
}

static struct block_slot *slots_of(struct block *block)
{
    return (struct block_slot *)((uint8_t *)block + block_slots_offset(block->from_size + block->to_size));
}

static size_t slots_end(const struct block *block)
{
    return block_slots_offset(block->from_size + block->to_size) + block->count * sizeof(struct block_slot);
}

/* The versions are written last to first, so that older ones lie higher, and a scan reads upward. */
static void pack(struct block *block, const struct piece *piece)
{
    struct open_block open;

    memset((uint8_t *)block + sizeof block->sequence, 0,
           offsetof(struct block, rest) - sizeof block->sequence);
    set_range(block, piece->range);
    block->since = piece->since;
    block->lowest = BLOCK_SIZE;
    for (size_t i = 0; i < piece->count; i++)
        block->count += piece->versions[i].older != OLDER_FOLLOWS;
    block_open(&open, block);

    struct block_slot *slot = slots_of(block) + block->count;
    for (size_t i = piece->count; i-- > 0;) {
        const struct block_version *version = &piece->versions[i];
        bool superseded = i > 0 && version[-1].older == OLDER_FOLLOWS;
        put_version(block, version, version->older == OLDER_FOLLOWS ? block->lowest : version->older,
                    superseded);
        if (!superseded)
            *--slot = (struct block_slot){block_head(&open, version->key), block->lowest};
    }
}

/* It is packed elsewhere first, which keeps readers out only for as long as a copy takes. */
void block_write(struct block *block, const struct piece *piece)
{
    struct block image;
    size_t start = sizeof image.sequence;

    REQUIRE(piece->size <= BLOCK_SIZE);
    pack(&image, piece);
    AUDIT(slots_end(&image) + BLOCK_SIZE - image.lowest == piece->size);
    change_begin(&block->sequence);
    memcpy((uint8_t *)block + start, (uint8_t *)&image + start, slots_end(&image) - start);
    memcpy((uint8_t *)block + image.lowest, (uint8_t *)&image + image.lowest, BLOCK_SIZE - image.lowest);
    change_end(&block->sequence);
}

void block_clear(struct block *block)
{
    change_begin(&block->sequence);
    set_range(block, (struct range){key_of(0), key_of(0)});
    block->count = 0;
    change_end(&block->sequence);
}

bool block_add(struct block *block, const struct block_version *version)
{
    struct block_slot *slots = slots_of(block);
    struct block_version replaced;
    struct open_block open;
    bool exact;

    block_open(&open, block);

    size_t at = block_search(&open, version->key, &exact);
    if (slots_end(block) + (exact ? 0 : sizeof *slots) + version_size(version, block->from_id) >
        block->lowest)
        return false;
    if (exact && block_read_version(&open, slots[at].offset, &replaced) &&
        replaced.holding != HOLDING_NOTHING)
        block->dead += version_size(&replaced, block->from_id);
    change_begin(&block->sequence);
    put_version(block, version, exact ? slots[at].offset : OLDER_NOTHING, false);
    if (!exact)
        memmove(slots + at + 1, slots + at, (block->count++ - at) * sizeof *slots);
    slots[at] = (struct block_slot){block_head(&open, version->key), block->lowest};
    change_end(&block->sequence);
    return true;
}

size_t block_continued_at(const struct block *block, struct key key)
{
    struct open_block open;
    bool exact;

    block_open(&open, block);

    size_t at = block_search(&open, key, &exact);
    return !exact && at > 0 && open.slots[at - 1].offset == block->lowest ? at : 0;
}

void block_unpack(const struct block *block, struct run *run)
{
    struct block_version version;
    struct open_block open;

    block_open(&open, block);
    run->range.to = open.range.to;
    if (open.since > run->since)
        run->since = open.since;
    for (size_t slot = 0; slot < open.count; slot++) {
        for (size_t offset = open.slots[slot].offset; offset > OLDER_NOTHING;) {
            REQUIRE(block_read_version(&open, offset, &version));
            offset = version.older;
            if (offset > OLDER_NOTHING)
                version.older = OLDER_FOLLOWS;
            run_add(run, &version);
        }
    }
}

struct range block_range(const struct block *block)
{
    return (struct range){{block->from_id, block->rest, block->from_size},
                          {block->to_id, block->rest + block->from_size, block->to_size}};
}

size_t block_live_size(const struct block *block)
{
    return slots_end(block) + BLOCK_SIZE - block->lowest - block->dead;
}

void block_audit(const struct block *block)
{
    struct block_version last = {0};
    struct block_version version = {0};
    struct open_block open;

    block_open(&open, block);
    AUDIT(block->sequence % 2 == 0 && !range_empty(open.range) && slots_end(block) <= block->lowest);
    for (size_t slot = 0; slot < open.count; slot++, last = version) {
        AUDIT(open.slots[slot].offset >= block->lowest);
        AUDIT(block_read_version(&open, open.slots[slot].offset, &version));
        AUDIT(range_has(open.range, version.key) && (slot == 0 || key_compare(last.key, version.key) < 0));
        AUDIT(open.slots[slot].head == block_head(&open, version.key));
    }
}
