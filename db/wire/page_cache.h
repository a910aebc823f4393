/*
 * The page cache as it lies in shared memory, and how a session reads it: with no lock and no system call.
 * One process on each host writes it (db/stone/cache.h). db/stone/README.md argues why reading is safe.
 *
 * Whether a block answers a question rests on that block alone: its range, its commits and its sequence. The
 * index only suggests which block to try, so a reader that it misleads has a miss and never a wrong answer.
 */
#ifndef DB_WIRE_PAGE_CACHE_H
#define DB_WIRE_PAGE_CACHE_H

#include "db/wire/block.h"

enum {
    LEAF_ENTRIES = 128,
    KEY_HINTS = 4096,
    RUN_ENTRIES = 64,
    RUN_BYTES = 1536,
    CACHE_LINE_SIZE = 64
};

/* A block, and the start of its first key. */
struct index_entry {
    uint64_t id;
    uint64_t subkey; /* its first 8 bytes as a number, padded with zeros */
    uint32_t next_bytes;
    uint32_t block;
};

/* The index has two levels: a sorted array of branches, each leading to a sorted leaf of blocks. */
struct index_leaf {
    uint32_t count;
    struct index_entry entries[LEAF_ENTRIES];
};

struct index_branch {
    struct index_entry first; /* of its leaf */
    uint32_t leaf;
};

struct cache_header {
    _Alignas(CACHE_LINE_SIZE) _Atomic uint64_t newest; /* every block has all the commits up to this one */
    _Alignas(
        CACHE_LINE_SIZE) _Atomic uint64_t sequence; /* odd while blocks are entering or leaving the index */
    uint32_t branch_count;
};

/*
 * Sessions may write one byte for each block, in memory of its own, which only guides eviction. A reader
 * leaves its view's tag there, or USED_AGAIN if it finds another's. So one scan never makes a block look
 * popular.
 */
enum {
    USED_NEVER = 0,
    USED_AGAIN = 255
};

/* A process's mapping of the cache. */
struct page_cache {
    struct cache_header *header; /* NULL while there is none */
    struct index_branch *branches;
    struct index_leaf *leaves;
    struct block *blocks;
    _Atomic uint8_t *uses;
    uint32_t block_count;
    uint32_t leaf_count;
};

/* The bytes of a cache with that many blocks. Its uses take one byte for each. */
size_t page_cache_size(uint32_t block_count);

/* Maps the two descriptors, the cache's with that protection. False with errno. */
bool page_cache_map(struct page_cache *cache, int cache_fd, int uses_fd, int protection);
void page_cache_unmap(struct page_cache *cache);

/* An entry of the index. */
struct index_place {
    uint32_t branch;
    uint32_t entry;
    uint32_t block;
};

/* Finds the last block that starts at or before the key; or, with strictly, before it. False if none does. */
bool page_cache_locate(const struct page_cache *cache, struct key key, bool strictly,
                       struct index_place *place);

struct index_entry index_entry_of(struct key key, uint32_t block);

/* Where a key was last found. */
struct key_hint {
    uint16_t hash; /* more of the key's, so that another key seldom tries this place */
    uint16_t slot;
    uint32_t block;
};

/* Where to look before the index is searched. They are only ever guesses, so they may start as anything. */
struct cache_hints {
    uint32_t last_blocks[2]; /* of an object's first record or bookkeeping, and of anything else */
    uint64_t last_id;        /* of the first record that was found last, which is in the first of those */
    uint16_t last_slot;
    uint16_t stride; /* the slots from one first record to the next, when those were last read in turn */
    struct key_hint keys[KEY_HINTS];
};

/* Who is reading. */
struct cache_reader {
    uint64_t view;
    uint8_t tag; /* from 1 to 254, and seldom that of a recent view; or 0 to leave no mark */
    struct cache_hints *hints;
};

enum cache_answer {
    CACHE_FOUND,
    CACHE_NONE,     /* there is no such record */
    CACHE_FURTHER,  /* there is none in this block: go on from the sighting's key */
    CACHE_MISSING,  /* no block has the key */
    CACHE_TOO_YOUNG /* the block does not go back to the view */
};

/* A private copy of what was found. Do not copy one: it points into itself. */
struct sighting {
    struct key key;
    uint64_t commit; /* that wrote it. Of CACHE_NONE for a key, one no earlier than its deletion */
    bool large;      /* the bytes are not in the cache */
    struct slice bytes;
    uint8_t room[BOUND_LIMIT + BLOCK_RECORD_LIMIT];
};

/* Looks up a key. The sighting's key is left as it was. */
enum cache_answer page_cache_get(const struct page_cache *cache, struct cache_reader *reader, struct key key,
                                 struct sighting *sighting);

/* Looks in one block for the first record of a range, in that direction. The range must not be empty, nor
 * point into the sighting. */
enum cache_answer page_cache_first(const struct page_cache *cache, struct cache_reader *reader,
                                   struct range range, bool reverse, struct sighting *sighting);

/* Private copies of some neighbouring records of one object. */
struct cache_run {
    size_t count;
    struct run_entry {
        uint16_t offset; /* in bytes, of its subkey. A zero follows that, and then the record */
        uint16_t key_size;
        uint16_t size;
    } entries[RUN_ENTRIES];
    uint8_t bytes[RUN_BYTES];
};

/*
 * Copies up to `wanted` of the first records of a range within one object, in that direction, with none left
 * out between them. It stops at the end of a block and at a record that does not fit, so finding none does
 * not mean that there are none. The range must not be empty, nor point into the run.
 */
void page_cache_run(const struct page_cache *cache, struct cache_reader *reader, struct range range,
                    bool reverse, size_t wanted, struct cache_run *run);

#endif
