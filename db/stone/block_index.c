/* Keeps the two sorted levels of the index. A leaf splits when it is full, and joins a neighbour when it can.
 */
#include "db/stone/block_index.h"

#include "db/core/audit.h"
#include "db/stone/blocks.h"

enum {
    HALF = LEAF_ENTRIES / 2
};

static struct index_leaf *leaf_of(const struct block_index *index, uint32_t branch)
{
    return &index->shared->leaves[index->shared->branches[branch].leaf];
}

static uint32_t branch_count(const struct block_index *index)
{
    return index->shared->header->branch_count;
}

static void refresh_branch(const struct block_index *index, uint32_t branch)
{
    index->shared->branches[branch].first = leaf_of(index, branch)->entries[0];
}

/* Its leaf is empty. */
static void add_branch(struct block_index *index, uint32_t branch)
{
    const struct page_cache *shared = index->shared;
    uint32_t leaf = index->free_leaves > 0 ? index->free_leaves - 1 : index->leaves_used++;

    REQUIRE(leaf < shared->leaf_count);
    index->free_leaves = shared->leaves[leaf].count;
    shared->leaves[leaf].count = 0;
    memmove(shared->branches + branch + 1, shared->branches + branch,
            (branch_count(index) - branch) * sizeof *shared->branches);
    shared->branches[branch].leaf = leaf;
    shared->header->branch_count++;
}

static void remove_branch(struct block_index *index, uint32_t branch)
{
    const struct page_cache *shared = index->shared;

    leaf_of(index, branch)->count = index->free_leaves;
    index->free_leaves = shared->branches[branch].leaf + 1;
    shared->header->branch_count--;
    memmove(shared->branches + branch, shared->branches + branch + 1,
            (branch_count(index) - branch) * sizeof *shared->branches);
}

/* Moves the last entries of one leaf to the end of another. */
static void move_entries(struct index_leaf *to, struct index_leaf *from, uint32_t count)
{
    from->count -= count;
    memcpy(to->entries + to->count, from->entries + from->count, count * sizeof *to->entries);
    to->count += count;
}

void block_index_add(struct block_index *index, uint32_t block)
{
    struct key from = block_range(&index->shared->blocks[block]).from;
    struct index_place place;

    if (page_cache_locate(index->shared, from, false, &place))
        place.entry++;
    else
        place = (struct index_place){0};
    if (branch_count(index) == 0)
        add_branch(index, 0);
    if (leaf_of(index, place.branch)->count == LEAF_ENTRIES) {
        add_branch(index, place.branch + 1);
        move_entries(leaf_of(index, place.branch + 1), leaf_of(index, place.branch), HALF);
        refresh_branch(index, place.branch + 1);
        if (place.entry > HALF) {
            place.branch++;
            place.entry -= HALF;
        }
    }

    struct index_leaf *leaf = leaf_of(index, place.branch);
    memmove(leaf->entries + place.entry + 1, leaf->entries + place.entry,
            (leaf->count - place.entry) * sizeof *leaf->entries);
    leaf->entries[place.entry] = index_entry_of(from, block);
    leaf->count++;
    if (place.entry == 0)
        refresh_branch(index, place.branch);
}

/* Joins a leaf and the next if they have no more than half a leaf between them. */
static void join_if_small(struct block_index *index, uint32_t branch)
{
    if (branch + 1 < branch_count(index) &&
        leaf_of(index, branch)->count + leaf_of(index, branch + 1)->count <= HALF) {
        move_entries(leaf_of(index, branch), leaf_of(index, branch + 1), leaf_of(index, branch + 1)->count);
        remove_branch(index, branch + 1);
    }
}

void block_index_remove(struct block_index *index, uint32_t block)
{
    struct index_place place;

    REQUIRE(
        page_cache_locate(index->shared, block_range(&index->shared->blocks[block]).from, false, &place) &&
        place.block == block);

    struct index_leaf *leaf = leaf_of(index, place.branch);
    leaf->count--;
    memmove(leaf->entries + place.entry, leaf->entries + place.entry + 1,
            (leaf->count - place.entry) * sizeof *leaf->entries);
    if (leaf->count == 0) {
        remove_branch(index, place.branch);
        return;
    }
    if (place.entry == 0)
        refresh_branch(index, place.branch);
    join_if_small(index, place.branch);
    if (place.branch > 0)
        join_if_small(index, place.branch - 1);
}

uint32_t block_index_before(const struct block_index *index, struct key key, bool strictly)
{
    struct index_place place;

    return page_cache_locate(index->shared, key, strictly, &place) ? place.block : NO_BLOCK;
}

uint32_t block_index_after(const struct block_index *index, struct key key, bool strictly)
{
    struct index_place place;
    uint32_t branch = 0;

    if (page_cache_locate(index->shared, key, strictly, &place)) {
        const struct index_leaf *leaf = leaf_of(index, place.branch);
        if (place.entry + 1 < leaf->count)
            return leaf->entries[place.entry + 1].block;
        branch = place.branch + 1;
    }
    return branch < branch_count(index) ? index->shared->branches[branch].first.block : NO_BLOCK;
}

void block_index_audit(const struct block_index *index, size_t blocks)
{
    struct key end = key_of(0);

    for (uint32_t branch = 0; branch < branch_count(index); branch++) {
        const struct index_leaf *leaf = leaf_of(index, branch);
        AUDIT(leaf->count > 0 && (branch == 0 || leaf_of(index, branch - 1)->count + leaf->count > HALF));
        AUDIT(memcmp(&index->shared->branches[branch].first, leaf->entries, sizeof *leaf->entries) == 0);
        for (const struct index_entry *entry = leaf->entries; entry < leaf->entries + leaf->count; entry++) {
            struct range range = block_range(&index->shared->blocks[entry->block]);
            struct index_entry right = index_entry_of(range.from, entry->block);
            AUDIT(memcmp(entry, &right, sizeof right) == 0 && key_compare(end, range.from) <= 0);
            end = range.to;
            blocks--;
        }
    }
    AUDIT(blocks == 0);
}
