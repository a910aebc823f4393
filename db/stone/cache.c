/* Decides what the page cache's blocks hold: it adds writes to them, splits, joins, fills and evicts them. */
#include "db/stone/cache.h"

#include <bsd/sys/queue.h>
#include <errno.h>
#include <sys/mman.h>
#include <unistd.h>

#include "db/core/audit.h"
#include "db/core/gauges.h"
#include "db/stone/admission.h"
#include "db/stone/block_index.h"
#include "db/stone/blocks.h"
#include "db/stone/eviction.h"
#include "db/stone/memory.h"
#include "db/stone/sequence.h"

enum {
    FILLED_SIZE = BLOCK_SIZE / 8 * 7,    /* a new block leaves room for the next writes */
    FULLEST_SIZE = BLOCK_SIZE / 16 * 15, /* one that is fuller even without its old versions is split */
    FEW_VERSIONS = 32,                   /* unless it has so few that packing it again and again is cheap */
    NEARLY_EMPTY = BLOCK_SIZE / 16,
    UNTIDY_BYTES = BLOCK_SIZE / 4,
    UNTIDY_DELETIONS = 16,
    JOIN_LIMIT = 4, /* blocks that are repacked together */
    TIDY_STEP = 64,
    FILL_WHILE_ROOMY = 8, /* blocks, while none has to be evicted for them */
    FILL_SHARE = 16,      /* no fill takes more than this part of the cache */
    DEFAULT_SHARE = 4     /* of the machine's memory */
};

struct notes {
    TAILQ_ENTRY(notes) among_untidy;
    bool untidy;
    uint8_t filled_with; /* how many blocks the fill that brought it asked for; 0 if none did */
    uint64_t tidy_after; /* the commit that the horizon must reach first */
};

struct cache {
    struct page_cache shared;
    int descriptors[CACHE_DESCRIPTORS];
    struct block_index index;
    struct eviction *eviction;
    struct admission admission;
    struct notes *notes; /* for each block */
    TAILQ_HEAD(, notes) untidy;
    uint64_t horizon;
    uint64_t latest; /* the last commit that it has heard of */
    uint32_t last_written;
    uint32_t last_audited;

    /* Blocks that are being repacked are copied here first, and the run borrows from the copies. */
    struct run run;
    struct block copies[JOIN_LIMIT];
};

/*
 * An idle session keeps its mapping until its next call, which may be days away, so the memory is given back
 * now. The blocks are emptied first, or a reader could take the zeros in half of one for data.
 */
static int free_cache(struct cache *cache)
{
    if (cache->eviction != NULL) {
        for (uint32_t block = 0; block < eviction_touched(cache->eviction); block++)
            block_clear(&cache->shared.blocks[block]);
        madvise(cache->shared.blocks, (size_t)cache->shared.block_count * BLOCK_SIZE, MADV_REMOVE);
    }
    page_cache_unmap(&cache->shared);
    free(cache->notes);
    for (int i = 0; i < CACHE_DESCRIPTORS; i++) {
        if (cache->descriptors[i] >= 0)
            close(cache->descriptors[i]);
    }
    return 0;
}

/* Sessions get a descriptor that cannot write. Without /proc, a seal serves, but it also forbids MADV_REMOVE.
 */
static bool shut_out_writers(int *fd)
{
    int read_only = memory_open_read_only(*fd);

    if (read_only < 0)
        return memory_forbid_writers(*fd);
    close(*fd);
    *fd = read_only;
    return true;
}

static uint32_t blocks_for(uint64_t size)
{
    uint64_t count = (size != 0 ? size : memory_limit() / DEFAULT_SHARE) / BLOCK_SIZE;

    while (count > 1 && page_cache_size((uint32_t)count) > memory_shareable())
        count /= 2;
    return count > 0 ? (uint32_t)count : 1;
}

struct cache *cache_new(TALLOC_CTX *owner, uint64_t size)
{
    struct cache *cache = must(talloc_zero(owner, struct cache));
    uint32_t count = blocks_for(size);
    int *descriptors = cache->descriptors;

    descriptors[0] = memory_create("gempool-page-cache", page_cache_size(count));
    descriptors[1] = memory_create("gempool-page-uses", count);
    talloc_set_destructor(cache, free_cache);
    if (descriptors[0] < 0 || descriptors[1] < 0 ||
        !page_cache_map(&cache->shared, descriptors[0], descriptors[1], PROT_READ | PROT_WRITE) ||
        !shut_out_writers(&descriptors[0])) {
        int error = errno;
        talloc_free(cache);
        errno = error;
        return NULL;
    }
    cache->index.shared = &cache->shared;
    cache->eviction = eviction_new(cache, &cache->shared);
    cache->notes = must(calloc(count, sizeof *cache->notes));
    cache->run.versions.owner = cache;
    TAILQ_INIT(&cache->untidy);
    gauge_set(&gauges->cache_size, (int64_t)count * BLOCK_SIZE);
    gauge_set(&gauges->cache_used, 0);
    return cache;
}

const struct page_cache *cache_shared(const struct cache *cache)
{
    return &cache->shared;
}

const int *cache_descriptors(const struct cache *cache)
{
    return cache->descriptors;
}

static struct block *block_at(const struct cache *cache, uint32_t block)
{
    return &cache->shared.blocks[block];
}

static struct range range_at(const struct cache *cache, uint32_t block)
{
    return block_range(block_at(cache, block));
}

static void begin_reshaping(struct cache *cache)
{
    change_begin(&cache->shared.header->sequence);
}

static void end_reshaping(struct cache *cache)
{
    change_end(&cache->shared.header->sequence);
    gauge_set(&gauges->cache_used, (int64_t)eviction_used(cache->eviction) * BLOCK_SIZE);
}

static void note_untidy(struct cache *cache, uint32_t block)
{
    struct notes *notes = &cache->notes[block];

    if (!notes->untidy) {
        notes->untidy = true;
        notes->tidy_after = cache->latest;
        TAILQ_INSERT_TAIL(&cache->untidy, notes, among_untidy);
    }
}

static void note_tidy(struct cache *cache, uint32_t block)
{
    if (cache->notes[block].untidy)
        TAILQ_REMOVE(&cache->untidy, &cache->notes[block], among_untidy);
    cache->notes[block].untidy = false;
}

static bool has_much_dead(const struct block *block)
{
    return block->dead >= UNTIDY_BYTES || block->deletions >= UNTIDY_DELETIONS;
}

/* Frees a block that has left the index. It will miss later commits, so no reader's hint may find it again.
 */
static void release(struct cache *cache, uint32_t block)
{
    block_clear(block_at(cache, block));
    note_tidy(cache, block);
    cache->notes[block].filled_with = 0;
    eviction_give_back(cache->eviction, block);
}

static void drop(struct cache *cache, uint32_t block)
{
    block_index_remove(&cache->index, block);
    release(cache, block);
}

static uint32_t take_block(struct cache *cache)
{
    if (eviction_used(cache->eviction) == cache->shared.block_count) {
        drop(cache, eviction_choose(cache->eviction));
        gauge_add(&gauges->cache_evictions, 1);
    }
    return eviction_take(cache->eviction);
}

/* Where a run is to go. */
struct placing {
    const uint32_t *old; /* the blocks that it replaces, which are used again first */
    size_t old_count;
    size_t limit; /* of each block's bytes */
    uint8_t filled_with;
};

/* A key so long that its piece fits no block is left out, with the range around it. */
static void place(struct cache *cache, const struct run *run, struct placing placing)
{
    size_t placed = 0;

    begin_reshaping(cache);
    for (size_t i = 0; i < placing.old_count; i++)
        block_index_remove(&cache->index, placing.old[i]);
    for (struct piece piece = {0}; piece_next(run, placing.limit, &piece);) {
        if (piece.size > BLOCK_SIZE)
            continue;

        bool is_new = placed >= placing.old_count;
        uint32_t block = is_new ? take_block(cache) : placing.old[placed];
        block_write(block_at(cache, block), &piece);
        block_index_add(&cache->index, block);
        if (is_new)
            cache->notes[block].filled_with = placing.filled_with;
        /* A new block may be one to join with its neighbours. */
        if (has_much_dead(block_at(cache, block)) || (is_new && piece.size < FILLED_SIZE / 4 * 3))
            note_untidy(cache, block);
        placed++;
    }
    for (; placed < placing.old_count; placed++)
        release(cache, placing.old[placed]);
    end_reshaping(cache);
}

/* Unpacks blocks that lie side by side into the cache's run. */
static struct run *unpack(struct cache *cache, const uint32_t *blocks, size_t count)
{
    cache->run.versions.size = 0;
    cache->run.since = 0;
    for (size_t i = 0; i < count; i++) {
        memcpy(&cache->copies[i], block_at(cache, blocks[i]), sizeof cache->copies[i]);
        block_unpack(&cache->copies[i], &cache->run);
    }
    cache->run.range.from = block_range(&cache->copies[0]).from;
    return &cache->run;
}

static struct piece whole_of(const struct run *run)
{
    struct piece whole = {0};

    piece_next(run, SIZE_MAX, &whole);
    return whole;
}

/*
 * How much goes into the first of the two blocks that one is split into. Keys that arrive in order will not
 * come back to fill it, so it takes all that lies before them. Room for one more large record is too much to
 * leave unused.
 */
static size_t split_limit(const struct block *block, const struct piece *whole, size_t continued_at)
{
    size_t even = whole->size / 8 * 5;
    size_t passed = continued_at > 0 ? whole->size * continued_at / block->count : 0;
    size_t most = passed > even && block->count <= FEW_VERSIONS ? BLOCK_SIZE : FILLED_SIZE;
    size_t limit = passed > even ? passed : even;

    return limit < most ? limit : most;
}

/* Packs a block again without what the horizon has passed, and splits it in two if that leaves it too full.
 */
static void repack(struct cache *cache, uint32_t block, struct run *run, size_t continued_at)
{
    run_prune(run, cache->horizon);

    struct piece whole = whole_of(run);
    if (whole.size <= (whole.count <= FEW_VERSIONS ? BLOCK_SIZE : FULLEST_SIZE)) {
        block_write(block_at(cache, block), &whole);
        if (has_much_dead(block_at(cache, block)))
            note_untidy(cache, block);
    } else {
        place(cache, run,
              (struct placing){&block, 1, split_limit(block_at(cache, block), &whole, continued_at), 0});
    }
}

void cache_write(struct cache *cache, const struct block_version *version)
{
    uint32_t block = cache->last_written;

    cache->latest = version->commit;
    if (!range_has(range_at(cache, block), version->key)) {
        block = block_index_before(&cache->index, version->key, false);
        if (block == NO_BLOCK || !range_has(range_at(cache, block), version->key))
            return;
        cache->last_written = block;
    }
    if (!block_add(block_at(cache, block), version)) {
        struct run *run = unpack(cache, &block, 1);
        run_insert(run, *version);
        repack(cache, block, run, block_continued_at(block_at(cache, block), version->key));
    } else if (has_much_dead(block_at(cache, block))) {
        note_untidy(cache, block);
    }
}

void cache_forget(struct cache *cache, struct range range)
{
    uint32_t block;

    begin_reshaping(cache);
    while ((block = block_index_before(&cache->index, range.to, true)) != NO_BLOCK &&
           key_compare(range.from, range_at(cache, block).to) < 0)
        drop(cache, block);
    end_reshaping(cache);
}

void cache_publish(struct cache *cache, uint64_t newest)
{
    cache->latest = newest;
    atomic_store_explicit(&cache->shared.header->newest, newest, memory_order_release);
}

/* The blocks on either side of a miss, or NO_BLOCK. */
struct neighbours {
    uint32_t before;
    uint32_t after;
};

static bool find_gap(const struct cache *cache, struct miss *miss, struct neighbours *beside)
{
    beside->before = block_index_before(&cache->index, miss->key, miss->reverse);
    beside->after = block_index_after(&cache->index, miss->key, miss->reverse);
    miss->gap.from = beside->before != NO_BLOCK ? range_at(cache, beside->before).to : key_of(0);
    miss->gap.to = beside->after != NO_BLOCK ? range_at(cache, beside->after).from : KEY_END;
    return range_covers(miss->gap, miss->key, miss->reverse);
}

/* Whether a reader that went from one key to the other is working through records in order. */
static bool are_close(struct key low, struct key high)
{
    return low.id == high.id ? key_compare(low, high) == 0 || high.size == 0 : high.id - low.id <= NEARBY_IDS;
}

static bool is_roomy(const struct cache *cache)
{
    uint32_t count = cache->shared.block_count;

    return count - eviction_used(cache->eviction) > count / FILL_SHARE;
}

bool cache_admits(struct cache *cache, struct key missed)
{
    return is_roomy(cache) || admission_grants(&cache->admission, missed);
}

/* A miss just past the last fill is a scan's, and asks for twice as much as that did. */
bool cache_plan(const struct cache *cache, struct miss *miss)
{
    uint32_t count = cache->shared.block_count;
    struct neighbours beside;

    if (!find_gap(cache, miss, &beside))
        return false;

    size_t blocks = is_roomy(cache) ? FILL_WHILE_ROOMY : 1;
    uint32_t last = beside.before != NO_BLOCK && are_close(miss->gap.from, miss->key) ? beside.before
                    : beside.after != NO_BLOCK && are_close(miss->key, miss->gap.to)  ? beside.after
                                                                                      : NO_BLOCK;
    if (last != NO_BLOCK && 2 * (size_t)cache->notes[last].filled_with > blocks)
        blocks = 2 * (size_t)cache->notes[last].filled_with;
    if (blocks > MISS_BUDGET_LIMIT / BLOCK_SIZE)
        blocks = MISS_BUDGET_LIMIT / BLOCK_SIZE;
    if (blocks > count / FILL_SHARE)
        blocks = count < FILL_SHARE ? 1 : count / FILL_SHARE;
    miss->budget = blocks * FILLED_SIZE;
    return true;
}

void cache_fill(struct cache *cache, const struct miss *miss, struct run *run)
{
    struct miss now = *miss;
    struct neighbours beside;
    struct held_key from;
    struct held_key to;

    /* The gap's ends are copied, since the blocks that they point into may be evicted for this run. */
    if (!find_gap(cache, &now, &beside) ||
        !run_clip(run, (struct range){key_hold(&from, now.gap.from), key_hold(&to, now.gap.to)}))
        return;
    run_prune(run, cache->horizon);

    /* The run is spread evenly. Records end where they will, so the blocks may be a little fuller than that.
     */
    size_t size = whole_of(run).size;
    size_t blocks = (size + FILLED_SIZE - FILLED_SIZE / 16) / FILLED_SIZE;
    size_t limit = size / (blocks > 0 ? blocks : 1) + BLOCK_SIZE / 16;
    place(cache, run,
          (struct placing){.limit = limit < FULLEST_SIZE ? limit : FULLEST_SIZE,
                           .filled_with = (uint8_t)(miss->budget / FILLED_SIZE)});
    admission_note_fill(&cache->admission, run->range);
    gauge_add(&gauges->cache_fills, 1);
}

/* A scan's blocks must not come to be kept by joining popular ones, nor the reverse. */
static bool are_alike(const struct cache *cache, uint32_t one, uint32_t other)
{
    return eviction_favours(cache->eviction, one) == eviction_favours(cache->eviction, other) ||
           block_live_size(block_at(cache, one)) < NEARLY_EMPTY ||
           block_live_size(block_at(cache, other)) < NEARLY_EMPTY;
}

/* The block that touches this one on that side, and may be joined with it; or NO_BLOCK. */
static uint32_t joinable(const struct cache *cache, uint32_t block, bool after)
{
    struct range range = range_at(cache, block);
    uint32_t other = after ? block_index_after(&cache->index, range.from, false)
                           : block_index_before(&cache->index, range.from, true);

    if (other == NO_BLOCK || !are_alike(cache, block, other))
        return NO_BLOCK;

    struct range beside = range_at(cache, other);
    return key_compare(after ? range.to : beside.to, after ? beside.from : range.from) == 0 ? other
                                                                                            : NO_BLOCK;
}

/* Lists the block and its neighbours on one side, in order, if they would fit in one block less. */
static size_t gather(const struct cache *cache, uint32_t block, bool after, uint32_t blocks[JOIN_LIMIT])
{
    size_t size = block_live_size(block_at(cache, block));

    blocks[0] = block;
    for (size_t count = 1; count < JOIN_LIMIT && (block = joinable(cache, block, after)) != NO_BLOCK;
         count++) {
        if (!after)
            memmove(blocks + 1, blocks, count * sizeof *blocks);
        blocks[after ? count : 0] = block;
        size += block_live_size(block_at(cache, block));
        if (size <= count * FILLED_SIZE)
            return count + 1;
    }
    return 0;
}

static size_t count_pieces(const struct run *run, size_t limit)
{
    size_t count = 0;

    for (struct piece piece = {0}; piece_next(run, limit, &piece);)
        count++;
    return count;
}

static void tidy(struct cache *cache, uint32_t block)
{
    uint32_t blocks[JOIN_LIMIT];
    size_t count = gather(cache, block, false, blocks);

    if (count == 0)
        count = gather(cache, block, true, blocks);
    if (count > 0) {
        struct run *run = unpack(cache, blocks, count);
        run_prune(run, cache->horizon);

        size_t limit = count_pieces(run, FILLED_SIZE) < count ? FILLED_SIZE : FULLEST_SIZE;
        if (count_pieces(run, limit) < count) {
            place(cache, run, (struct placing){blocks, count, limit, 0});
            return;
        }
    }
    if (has_much_dead(block_at(cache, block)))
        repack(cache, block, unpack(cache, &block, 1), 0);
}

bool cache_tidy(struct cache *cache, uint64_t horizon)
{
    const struct notes *first;

    if (horizon > cache->horizon)
        cache->horizon = horizon;
    for (int step = 0; (first = TAILQ_FIRST(&cache->untidy)) != NULL && first->tidy_after <= cache->horizon;
         step++) {
        if (step == TIDY_STEP)
            return true;

        uint32_t block = (uint32_t)(first - cache->notes);
        note_tidy(cache, block);
        tidy(cache, block);
    }
    return false;
}

void cache_audit(struct cache *cache)
{
    uint32_t block = block_index_after(&cache->index, range_at(cache, cache->last_audited).from, false);

    AUDIT(cache->shared.header->sequence % 2 == 0);
    if (block == NO_BLOCK) {
        block_index_audit(&cache->index, eviction_used(cache->eviction));
        block = cache->shared.header->branch_count > 0 ? cache->shared.branches[0].first.block : NO_BLOCK;
    }
    if (block != NO_BLOCK) {
        block_audit(block_at(cache, block));
        cache->last_audited = block;
    }
}
