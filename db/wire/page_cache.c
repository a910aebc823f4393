/* Maps the page cache, and copies records out of it. A copy counts only if its block did not change
 * meanwhile. */
#include "db/wire/page_cache.h"

#include <errno.h>
#include <sys/mman.h>
#include <sys/stat.h>

enum {
    /* A reader tries this often, for some microseconds, and then takes a block that is changing for a miss.
     */
    TRY_LIMIT = 256,
    NO_SLOT = UINT16_MAX,
    PREFETCHED_SLOT_BYTES = 256
};

/* Any two neighbouring leaves are more than half a leaf between them. */
static uint32_t leaves_for(uint32_t block_count)
{
    return block_count / (LEAF_ENTRIES / 4) + 2;
}

static size_t leaves_offset(uint32_t block_count)
{
    return sizeof(struct cache_header) + leaves_for(block_count) * sizeof(struct index_branch);
}

static size_t blocks_offset(uint32_t block_count)
{
    size_t end = leaves_offset(block_count) + leaves_for(block_count) * sizeof(struct index_leaf);

    return (end + BLOCK_SIZE - 1) / BLOCK_SIZE * BLOCK_SIZE;
}

size_t page_cache_size(uint32_t block_count)
{
    return blocks_offset(block_count) + (size_t)block_count * BLOCK_SIZE;
}

bool page_cache_map(struct page_cache *cache, int cache_fd, int uses_fd, int protection)
{
    struct stat uses_file;

    if (fstat(uses_fd, &uses_file) != 0)
        return false;

    uint32_t count = (uint32_t)uses_file.st_size;
    uint8_t *memory = mmap(NULL, page_cache_size(count), protection, MAP_SHARED, cache_fd, 0);
    if (memory == MAP_FAILED)
        return false;

    void *uses = mmap(NULL, count, PROT_READ | PROT_WRITE, MAP_SHARED, uses_fd, 0);
    if (uses == MAP_FAILED) {
        int error = errno;
        munmap(memory, page_cache_size(count));
        errno = error;
        return false;
    }
    /* A core dump would fill every page of it, and hold much of the repository. */
    madvise(memory, page_cache_size(count), MADV_DONTDUMP);
    *cache = (struct page_cache){.header = (struct cache_header *)memory,
                                 .branches = (struct index_branch *)(memory + sizeof(struct cache_header)),
                                 .leaves = (struct index_leaf *)(memory + leaves_offset(count)),
                                 .blocks = (struct block *)(memory + blocks_offset(count)),
                                 .uses = uses,
                                 .block_count = count,
                                 .leaf_count = leaves_for(count)};
    return true;
}

void page_cache_unmap(struct page_cache *cache)
{
    if (cache->header != NULL) {
        munmap(cache->header, page_cache_size(cache->block_count));
        munmap((void *)cache->uses, cache->block_count);
    }
    *cache = (struct page_cache){0};
}

struct index_entry index_entry_of(struct key key, uint32_t block)
{
    uint8_t start[2 * sizeof(uint64_t)] = {0};

    if (key.size > 0)
        memcpy(start, key.sub, key.size < sizeof start ? key.size : sizeof start);
    return (struct index_entry){key.id, load_u64(start), (uint32_t)(load_u64(start + sizeof(uint64_t)) >> 32),
                                block};
}

struct search {
    const struct page_cache *cache;
    struct key key;
    struct index_entry start; /* of the key */
    bool strictly;
};

static bool block_starts_in_time(const struct search *search, uint32_t block)
{
    struct open_block open;

    if (block >= search->cache->block_count)
        return false;
    block_open(&open, &search->cache->blocks[block]);
    return key_compare(open.range.from, search->key) < (search->strictly ? 0 : 1);
}

static inline bool starts_in_time(const struct search *search, const struct index_entry *entry)
{
    if (entry->id != search->start.id)
        return entry->id < search->start.id;
    if (entry->subkey != search->start.subkey)
        return entry->subkey < search->start.subkey;
    if (entry->next_bytes != search->start.next_bytes)
        return entry->next_bytes < search->start.next_bytes;
    return block_starts_in_time(search, READ_ONCE(entry->block));
}

/* How many of the entries, which lie that many bytes apart, start in time. */
static inline uint32_t count_in_time(const struct search *search, const void *entries, size_t stride,
                                     uint32_t count)
{
    uint32_t low = 0;

    while (low < count) {
        uint32_t middle = (low + count) / 2;
        if (starts_in_time(search, (const struct index_entry *)((const uint8_t *)entries + middle * stride)))
            low = middle + 1;
        else
            count = middle;
    }
    return low;
}

bool page_cache_locate(const struct page_cache *cache, struct key key, bool strictly,
                       struct index_place *place)
{
    const struct search search = {cache, key, index_entry_of(key, 0), strictly};
    uint32_t count = READ_ONCE(cache->header->branch_count);

    if (count > cache->leaf_count ||
        (count = count_in_time(&search, cache->branches, sizeof *cache->branches, count)) == 0)
        return false;
    place->branch = count - 1;

    uint32_t number = READ_ONCE(cache->branches[place->branch].leaf);
    if (number >= cache->leaf_count)
        return false;

    const struct index_leaf *leaf = &cache->leaves[number];
    count = READ_ONCE(leaf->count);
    if (count > LEAF_ENTRIES ||
        (count = count_in_time(&search, leaf->entries, sizeof *leaf->entries, count)) == 0)
        return false;
    place->entry = count - 1;
    place->block = READ_ONCE(leaf->entries[place->entry].block);
    return place->block < cache->block_count;
}

struct question {
    struct range range; /* of a lookup, only where it starts */
    bool seeks;
    bool reverse;
    uint64_t view;
    size_t slot;           /* where a lookup ended */
    struct cache_run *run; /* NULL unless it seeks several records, up to `wanted` */
    size_t wanted;
};

static struct key start_of(const struct question *question)
{
    return question->reverse ? question->range.to : question->range.from;
}

static enum cache_answer copy_version(const struct block_version *version, struct sighting *sighting)
{
    sighting->commit = version->commit;
    if (version->holding == HOLDING_NOTHING)
        return CACHE_NONE;
    sighting->large = version->holding == HOLDING_LARGE;
    sighting->bytes.data = memcpy(sighting->room + BOUND_LIMIT, version->bytes.data, version->bytes.size);
    sighting->bytes.size = version->bytes.size;
    return CACHE_FOUND;
}

static void copy_key(struct key key, struct sighting *sighting)
{
    sighting->key = (struct key){key.id, memcpy(sighting->room, key.sub, key.size), key.size};
}

static enum cache_answer look_up(const struct open_block *open, struct question *question,
                                 struct sighting *sighting)
{
    struct block_version version;
    bool exact;

    question->slot = block_search(open, question->range.from, &exact);
    if (exact)
        return block_version_at(open, question->slot, question->view, &version)
                   ? copy_version(&version, sighting)
                   : CACHE_TOO_YOUNG;
    sighting->commit = open->since;
    return open->since <= question->view ? CACHE_NONE : CACHE_TOO_YOUNG;
}

static enum cache_answer seek(const struct open_block *open, const struct question *question,
                              struct sighting *sighting)
{
    struct range range = question->range;
    bool reverse = question->reverse;
    struct block_version version;
    bool exact;
    size_t slot = block_search(open, start_of(question), &exact);

    if (open->since > question->view)
        return CACHE_TOO_YOUNG;
    /* In reverse, the slot before the first wraps round to a number past count. */
    for (slot -= reverse; slot < open->count; slot = reverse ? slot - 1 : slot + 1) {
        version.key = range.from;

        bool known = block_version_at(open, slot, question->view, &version);
        if (reverse ? key_compare(version.key, range.from) < 0 : key_compare(version.key, range.to) >= 0)
            return CACHE_NONE;
        if (!known)
            return CACHE_TOO_YOUNG;
        if (version.holding != HOLDING_NOTHING) {
            copy_key(version.key, sighting);
            return copy_version(&version, sighting);
        }
    }
    if (reverse ? key_compare(open->range.from, range.from) <= 0 : key_compare(range.to, open->range.to) <= 0)
        return CACHE_NONE;
    copy_key(reverse ? open->range.from : open->range.to, sighting);
    return CACHE_FURTHER;
}

/* How many slots lie between the start of a seek and the end of its range or of the block. */
static size_t slots_ahead(const struct open_block *open, const struct question *question, size_t start)
{
    struct range range = question->range;
    bool exact;

    if (question->reverse) {
        size_t end =
            key_compare(range.from, open->range.from) > 0 ? block_search(open, range.from, &exact) : 0;
        return start > end ? start - end : 0;
    }

    size_t end =
        key_compare(range.to, open->range.to) < 0 ? block_search(open, range.to, &exact) : open->count;
    return end > start ? end - start : 0;
}

static __attribute__((flatten, noinline)) enum cache_answer seek_run(const struct open_block *open,
                                                                     const struct question *question)
{
    struct cache_run *run = question->run;
    struct block_version version;
    bool exact;
    size_t start = block_search(open, start_of(question), &exact);
    size_t ahead = open->since <= question->view ? slots_ahead(open, question, start) : 0;
    size_t count = 0;

    for (size_t i = 0, used = 0; i < ahead && count < question->wanted; i++) {
        if (!block_version_at(open, question->reverse ? start - 1 - i : start + i, question->view, &version))
            break;
        if (version.holding == HOLDING_NOTHING)
            continue;

        size_t size = version.key.size + 1 + version.bytes.size;
        if (version.holding == HOLDING_LARGE || size > RUN_BYTES - used)
            break;

        uint8_t *end_of_key = mempcpy(run->bytes + used, version.key.sub, version.key.size);
        *end_of_key = 0;
        memcpy(end_of_key + 1, version.bytes.data, version.bytes.size);
        run->entries[count++] =
            (struct run_entry){(uint16_t)used, (uint16_t)version.key.size, (uint16_t)version.bytes.size};
        used += size;
    }
    run->count = count;
    return CACHE_FOUND;
}

static inline bool sequence_holds(const _Atomic uint64_t *sequence, uint64_t before)
{
    atomic_thread_fence(memory_order_acquire);
    return before % 2 == 0 && atomic_load_explicit(sequence, memory_order_relaxed) == before;
}

/* False if the block changed meanwhile. */
static __attribute__((flatten)) bool ask_block(const struct block *block, struct question *question,
                                               struct sighting *sighting, enum cache_answer *answer)
{
    uint64_t sequence = atomic_load_explicit(&block->sequence, memory_order_acquire);
    struct open_block open;

    block_open(&open, block);
    if (!range_covers(open.range, start_of(question), question->reverse))
        *answer = CACHE_MISSING;
    else if (question->run != NULL)
        *answer = seek_run(&open, question);
    else
        *answer = question->seeks ? seek(&open, question, sighting) : look_up(&open, question, sighting);
    return sequence_holds(&block->sequence, sequence);
}

static void note_use(_Atomic uint8_t *use, uint8_t tag)
{
    uint8_t before = atomic_load_explicit(use, memory_order_relaxed);

    if (tag != USED_NEVER && before != tag && before != USED_AGAIN)
        atomic_store_explicit(use, before == USED_NEVER ? tag : USED_AGAIN, memory_order_relaxed);
}

/* A block that the index led to is seldom in the processor's cache. This lets its first misses overlap. */
static void prefetch_block(const struct block *block)
{
    for (size_t offset = 0; offset < PREFETCHED_SLOT_BYTES; offset += CACHE_LINE_SIZE)
        __builtin_prefetch((const uint8_t *)block + offset);
    __builtin_prefetch((const uint8_t *)block + BLOCK_SIZE - 1);
}

static enum cache_answer ask(const struct page_cache *cache, struct cache_reader *reader, uint32_t *hint,
                             struct question *question, struct sighting *sighting)
{
    enum cache_answer answer = CACHE_MISSING;
    struct index_place place;

    if (*hint >= cache->block_count || !ask_block(&cache->blocks[*hint], question, sighting, &answer))
        answer = CACHE_MISSING;
    for (int tries = 0; answer == CACHE_MISSING; tries++) {
        uint64_t sequence = atomic_load_explicit(&cache->header->sequence, memory_order_acquire);
        bool steady = true;
        if (page_cache_locate(cache, start_of(question), question->reverse, &place)) {
            *hint = place.block;
            prefetch_block(&cache->blocks[*hint]);
            steady = ask_block(&cache->blocks[*hint], question, sighting, &answer);
        }
        if (!steady)
            answer = CACHE_MISSING;
        if (answer == CACHE_MISSING &&
            (tries == TRY_LIMIT || (steady && sequence_holds(&cache->header->sequence, sequence))))
            return CACHE_MISSING;
    }
    note_use(&cache->uses[*hint], reader->tag);
    return answer;
}

/* Subkeys of one object that differ only in the middle share a hint, which costs them only the hint. */
static uint64_t hash_of(struct key key)
{
    uint64_t ends = key.size;

    if (key.size >= sizeof ends)
        ends += load_u64(key.sub + key.size - sizeof ends) + key.sub[1];
    else
        for (size_t i = 0; i < key.size; i++)
            ends = ends << 8 | key.sub[i];
    return (key.id * UINT64_C(0x9e3779b97f4a7c15) + ends) * UINT64_C(0xbf58476d1ce4e5b9);
}

/* Objects that were made together are often read in that order, as a scan reads a dict's. */
static void prefetch_slot(const struct open_block *open, size_t slot, size_t size)
{
    size_t offset = slot < open->count ? READ_ONCE(open->slots[slot].offset) : BLOCK_SIZE;

    for (size_t end = offset + size < BLOCK_SIZE ? offset + size : BLOCK_SIZE; offset < end;
         offset += CACHE_LINE_SIZE)
        __builtin_prefetch((const uint8_t *)open->block + offset);
}

/* A block that has a slot for the key is the key's, so there is no need to look at its range. */
static __attribute__((flatten)) bool find_in_slot(const struct page_cache *cache,
                                                  const struct cache_reader *reader, const struct key *key,
                                                  struct key_hint place, struct sighting *sighting)
{
    const struct block *block = &cache->blocks[place.block];
    uint64_t sequence = atomic_load_explicit(&block->sequence, memory_order_acquire);
    struct block_version version;
    struct open_block open;

    block_open(&open, block);
    if (place.slot >= open.count || !block_version_at(&open, place.slot, reader->view, &version) ||
        key_compare(version.key, *key) != 0 || copy_version(&version, sighting) != CACHE_FOUND ||
        !sequence_holds(&block->sequence, sequence))
        return false;
    if (key->id == reader->hints->last_id + 1)
        prefetch_slot(&open, place.slot + 2U * reader->hints->stride, version.bytes.size + CACHE_LINE_SIZE);
    note_use(&cache->uses[place.block], reader->tag);
    return true;
}

static void note_place(struct cache_hints *hints, const struct key *key, uint16_t slot)
{
    if (key->size > 0)
        return;
    if (key->id == hints->last_id + 1 && slot > hints->last_slot && slot != NO_SLOT)
        hints->stride = (uint16_t)(slot - hints->last_slot);
    hints->last_id = key->id;
    hints->last_slot = slot;
}

static __attribute__((noinline)) enum cache_answer get_by_hash(const struct page_cache *cache,
                                                               struct cache_reader *reader,
                                                               const struct key *key,
                                                               struct sighting *sighting)
{
    struct cache_hints *hints = reader->hints;
    uint64_t hash = hash_of(*key);
    uint16_t more_hash = (uint16_t)(hash >> 32);
    struct key_hint *hint = &hints->keys[(hash >> 48) % KEY_HINTS];
    uint32_t *last = &hints->last_blocks[key->size > 0 && !key_is_bookkeeping(*key)];

    if (hint->hash == more_hash && hint->block < cache->block_count) {
        *last = hint->block;
        if (hint->slot != NO_SLOT && find_in_slot(cache, reader, key, *hint, sighting)) {
            note_place(hints, key, hint->slot);
            return CACHE_FOUND;
        }
    }

    struct question question = {.range.from = *key, .view = reader->view};
    enum cache_answer answer = ask(cache, reader, last, &question, sighting);
    *hint = (struct key_hint){more_hash, answer == CACHE_FOUND ? (uint16_t)question.slot : NO_SLOT, *last};
    note_place(hints, key, hint->slot);
    return answer;
}

enum cache_answer page_cache_get(const struct page_cache *cache, struct cache_reader *reader, struct key key,
                                 struct sighting *sighting)
{
    struct cache_hints *hints = reader->hints;
    struct key_hint next = {0, (uint16_t)(hints->last_slot + hints->stride), hints->last_blocks[0]};

    if (key.size > 0 || key.id != hints->last_id + 1 || next.block >= cache->block_count ||
        !find_in_slot(cache, reader, &key, next, sighting))
        return get_by_hash(cache, reader, &key, sighting);
    hints->last_id++;
    hints->last_slot = next.slot;
    return CACHE_FOUND;
}

enum cache_answer page_cache_first(const struct page_cache *cache, struct cache_reader *reader,
                                   struct range range, bool reverse, struct sighting *sighting)
{
    struct question question = {.range = range, .seeks = true, .reverse = reverse, .view = reader->view};

    return ask(cache, reader, &reader->hints->last_blocks[!key_is_bookkeeping(range.from)], &question,
               sighting);
}

__attribute__((nonnull)) void page_cache_run(const struct page_cache *cache, struct cache_reader *reader,
                                             struct range range, bool reverse, size_t wanted,
                                             struct cache_run *run)
{
    struct question question = {.range = range,
                                .seeks = true,
                                .reverse = reverse,
                                .view = reader->view,
                                .run = run,
                                .wanted = wanted < RUN_ENTRIES ? wanted : RUN_ENTRIES};

    if (ask(cache, reader, &reader->hints->last_blocks[!key_is_bookkeeping(range.from)], &question, NULL) !=
        CACHE_FOUND)
        run->count = 0;
}
