/* Finds a word's terms, and reads each one's postings a batch at a time. */
#include "db/collections/occurrences.h"

#include <stdlib.h>

#include "db/collections/problems.h"
#include "db/core/log.h"
#include "db/objects/postings.h"

enum {
    LEAST_BATCH = 4, /* postings */
    FIRST_BATCH = 16,
    ALL_BATCHES = 1 << 17, /* about the most that a search's batches hold together */
    SEEK_COST = 16,        /* finding a batch takes as long as copying this many postings */
    READS_IN_A_TURN = 64
};

struct word_index {
    gem_query *query;
    struct transaction *transaction;
    uint64_t id;
    size_t term_count;
    size_t reads;
    struct cache_run run;
};

/* The postings of one term. */
struct cursor {
    struct slice tag; /* of the posting that it is at. Empty before the first */
    uint64_t head;    /* its first 8 bytes as a number, which settles most comparisons */
    struct slice record;
    struct reader rest; /* of the batch */
    uint8_t *batch;     /* each posting's tag and record, sized */
    uint32_t capacity;
    uint16_t wanted; /* postings in a batch */
    uint16_t stops;  /* how often it has stopped in this one */
    bool has_all;    /* no posting comes after the batch */
    uint8_t term_size;
    uint8_t term[];
};

_Static_assert(TERM_LIMIT <= UINT8_MAX, "a term's size fits");

struct occurrences {
    struct word_index *index;
    struct buffer cursors; /* pointers. The first `live` are a heap, with the least tag on top */
    size_t live;
};

static struct cursor **cursors_of(const struct occurrences *occurrences)
{
    return (struct cursor **)occurrences->cursors.data;
}

static size_t count_of(const struct occurrences *occurrences)
{
    return occurrences->cursors.size / sizeof(struct cursor *);
}

struct word_index *word_index_open(TALLOC_CTX *owner, gem_query *query, uint64_t id)
{
    query_count_memory(query, sizeof(struct word_index));

    struct word_index *index = must(talloc(owner, struct word_index));
    index->query = query;
    index->transaction = query->collection.transaction;
    index->id = id;
    index->term_count = index->reads = 0;
    return index;
}

static void note_read(struct word_index *index)
{
    if (++index->reads % READS_IN_A_TURN == 0)
        transaction_for_reading(); /* so that a long search gives way */
}

/* Finding terms */

static void add_cursor(struct occurrences *occurrences, struct slice term)
{
    struct word_index *index = occurrences->index;

    index->term_count++;
    query_count_memory(index->query, sizeof(struct cursor) + term.size + 2 * (size_t)CHUNK_COST);

    struct cursor *cursor = must(talloc_zero_size(occurrences, sizeof *cursor + term.size));
    cursor->term_size = (uint8_t)term.size;
    memcpy(cursor->term, term.data, term.size);
    buffer_add(&occurrences->cursors, (const void *)&cursor, sizeof(struct cursor *));
}

/*
 * Adds the wanted terms that have the root, and after it a byte from `first` to `last`. It asserts the gaps
 * between the terms, and the postings of the wanted ones.
 */
static void add_terms(struct occurrences *occurrences, const struct wanted_word *wanted, struct slice root,
                      uint8_t first, uint8_t last)
{
    struct word_index *index = occurrences->index;
    struct held_key bounds[2];
    struct held_key asserted;
    struct folded rooms[2];
    struct word word;

    for (int i = 0; i < 2; i++) {
        uint8_t byte = i == 0 ? first : last + 1;
        key_hold(&bounds[i], tagged_key(index->id, SUBKEY_ENTRY));
        key_extend(&bounds[i], root);
        key_extend(&bounds[i], (struct slice){&byte, 1});
    }

    struct range rest = {bounds[0].key, bounds[1].key};
    key_hold(&asserted, rest.from);
    for (struct held_key at; records_seek(index->transaction, rest, false, &at, READ_UNCHECKED) != NULL;) {
        struct slice term = term_of((struct slice){at.bytes, at.key.size});
        at.key.size = term.size;
        rest.from = range_of_prefix(&bounds[0], at.key).to;
        term_read(term, &word, rooms);
        if (word_is_wanted(wanted, &word) && term.size <= TERM_LIMIT) {
            if (index->term_count == GEM_SEARCH_TERM_LIMIT)
                problem_raise(index->transaction, "search", "has a prefix that too many words begin with");
            add_cursor(occurrences, term);
        } else {
            records_assert_range(index->transaction, (struct range){asserted.key, at.key});
            key_hold(&asserted, rest.from);
        }
        note_read(index);
    }
    records_assert_range(index->transaction, (struct range){asserted.key, rest.to});
}

static struct occurrences *occurrences_new(struct word_index *index)
{
    struct occurrences *occurrences = must(talloc_zero(index, struct occurrences));

    occurrences->index = index;
    occurrences->cursors.owner = occurrences;
    return occurrences;
}

/* Under a root that is only a part of the form and of the stem, a wanted term goes on with the rest of one.
 */
struct occurrences *occurrences_open(struct word_index *index, const struct wanted_word *word)
{
    enum {
        LAST_BYTE = 0xfe /* UTF-8 has none higher */
    };
    struct occurrences *occurrences = occurrences_new(index);
    struct slice form = word->form;
    struct slice stem = word->is_prefix ? form : word->stem;

    for (size_t size = 0; size <= form.size; size++) {
        bool is_whole = size == form.size || slice_compare((struct slice){form.data, size}, stem) == 0;
        add_terms(occurrences, word, (struct slice){form.data, size}, is_whole ? TERM_END : TERM_FORM,
                  is_whole && word->is_prefix ? LAST_BYTE : TERM_STEM);
    }
    for (size_t size = 1; size <= stem.size; size++) {
        if (size > form.size || memcmp(stem.data, form.data, size) != 0)
            add_terms(occurrences, word, (struct slice){stem.data, size},
                      size == stem.size ? TERM_END : TERM_STEM, TERM_STEM);
    }
    occurrences_rewind(occurrences);
    return occurrences;
}

struct occurrences *occurrences_of_summaries(struct word_index *index)
{
    struct occurrences *occurrences = occurrences_new(index);

    add_cursor(occurrences, SUMMARY_TERM);
    occurrences_rewind(occurrences);
    return occurrences;
}

/* Reading one term */

static uint8_t *make_room(struct word_index *index, struct cursor *cursor, size_t size)
{
    size += sizeof cursor->head; /* so that any tag's head can be loaded at once */
    if (size > cursor->capacity) {
        query_count_memory(index->query, size - cursor->capacity);
        cursor->batch = must(talloc_realloc_size(cursor, cursor->batch, size));
        cursor->capacity = (uint32_t)size;
    }
    return cursor->batch;
}

static uint8_t *store_posting(uint8_t *at, const struct cursor *cursor, struct slice subkey,
                              struct slice record)
{
    at = store_varint(at, subkey.size - cursor->term_size);
    at = mempcpy(at, subkey.data + cursor->term_size, subkey.size - cursor->term_size);
    return mempcpy(store_varint(at, record.size), record.data, record.size);
}

static bool is_of_term(const struct cursor *cursor, const struct cache_run *run, size_t entry)
{
    return run->entries[entry].key_size > cursor->term_size &&
           memcmp(run->bytes + run->entries[entry].offset, cursor->term, cursor->term_size) == 0;
}

/* Copies the term's postings from the run, and returns where they end. */
static uint8_t *take_run(struct word_index *index, struct cursor *cursor)
{
    const struct cache_run *run = &index->run;
    size_t count = run->count;
    size_t size = 1;

    while (count > 0 && !is_of_term(cursor, run, count - 1))
        count--;
    cursor->has_all = count < run->count;
    for (size_t i = 0; i < count; i++)
        size += run->entries[i].key_size - cursor->term_size + run->entries[i].size + 2 * sizeof(uint16_t);

    uint8_t *at = make_room(index, cursor, size);
    for (const struct run_entry *each = run->entries; each < run->entries + count; each++) {
        const uint8_t *subkey = run->bytes + each->offset;
        at = store_posting(at, cursor, (struct slice){subkey, each->key_size},
                           (struct slice){subkey + each->key_size + 1, each->size});
    }
    return at;
}

/* A batch is larger while the cursor takes small steps, and smaller while it leaps or the search has many. */
static void choose_batch(const struct word_index *index, struct cursor *cursor)
{
    size_t most =
        ALL_BATCHES / index->term_count < RUN_ENTRIES ? ALL_BATCHES / index->term_count : RUN_ENTRIES;
    size_t wanted = cursor->tag.size == 0                                             ? FIRST_BATCH
                    : cursor->stops > 1 && cursor->stops * SEEK_COST > cursor->wanted ? cursor->wanted * 2U
                                                                                      : cursor->wanted / 2U;

    wanted = wanted < most ? wanted : most;
    cursor->wanted = (uint16_t)(wanted > LEAST_BATCH ? wanted : LEAST_BATCH);
    cursor->stops = 0;
}

/* A run may go on past the term, which shows that the term has ended. */
static __attribute__((noinline)) void read_batch(struct word_index *index, struct cursor *cursor,
                                                 struct slice least)
{
    struct key term = {index->id, cursor->term, cursor->term_size};
    struct held_key from;
    struct held_key to;
    struct held_key at;
    uint8_t *end;

    note_read(index);
    choose_batch(index, cursor);
    key_hold(&from, term);
    key_extend(&from, least);
    records_read_run(index->transaction, (struct range){from.key, range_of_elements(index->id).to},
                     cursor->wanted, &index->run);
    if (index->run.count > 0) {
        end = take_run(index, cursor);
    } else {
        struct range rest = {from.key, range_of_prefix(&to, term).to};
        const struct record *record = records_seek(index->transaction, rest, false, &at, READ_UNCHECKED);
        cursor->has_all = record == NULL;
        if (record == NULL)
            return;
        end = store_posting(make_room(index, cursor, at.key.size + record->size + 2 * (size_t)VARINT_LIMIT),
                            cursor, (struct slice){at.bytes, at.key.size}, record_slice(record));
    }
    store_u64(end, 0);
    cursor->rest = reader_of((struct slice){cursor->batch, (size_t)(end - cursor->batch)});
}

/* Moves at least one posting on. False if none is left. */
static bool cursor_seek(struct word_index *index, struct cursor *cursor, struct slice least)
{
    do {
        if (cursor->rest.left == 0 && !cursor->has_all)
            read_batch(index, cursor, least);
        if (cursor->rest.left == 0)
            return false;
        cursor->tag = read_sized(&cursor->rest);
        cursor->record = read_sized(&cursor->rest);
    } while (tag_compare(cursor->tag, least) < 0);
    cursor->head = load_u64(cursor->tag.data);
    if (cursor->tag.size < sizeof cursor->head)
        cursor->head &= ~(UINT64_MAX >> 8 * cursor->tag.size);
    cursor->stops++;
    return true;
}

/* Merging the terms */

void occurrences_rewind(struct occurrences *occurrences)
{
    occurrences->live = count_of(occurrences);
    for (size_t i = 0; i < occurrences->live; i++) {
        struct cursor *cursor = cursors_of(occurrences)[i];
        cursor->head = cursor->tag.size = cursor->rest.left = 0;
        cursor->has_all = false;
    }
}

static inline bool is_before(const struct cursor *a, const struct cursor *b)
{
    return a->head != b->head ? a->head < b->head : tag_compare(a->tag, b->tag) < 0;
}

static inline void sift_top(struct cursor **heap, size_t count)
{
    struct cursor *moved = heap[0];
    size_t at = 0;

    for (size_t child; (child = 2 * at + 1) < count; at = child) {
        child += child + 1 < count && is_before(heap[child + 1], heap[child]);
        if (!is_before(heap[child], moved))
            break;
        heap[at] = heap[child];
    }
    heap[at] = moved;
}

bool occurrences_seek(struct occurrences *occurrences, struct slice least, struct slice *tag)
{
    struct cursor **heap = cursors_of(occurrences);

    while (occurrences->live > 0 && (heap[0]->tag.size == 0 || tag_compare(heap[0]->tag, least) < 0)) {
        struct cursor *top = heap[0];
        if (!cursor_seek(occurrences->index, top, least)) {
            heap[0] = heap[--occurrences->live];
            heap[occurrences->live] = top;
        }
        sift_top(heap, occurrences->live);
    }
    if (occurrences->live > 0)
        *tag = heap[0]->tag;
    return occurrences->live > 0;
}

int64_t occurrences_count_records(struct occurrences *occurrences)
{
    struct held_key least;
    struct slice tag;
    int64_t count = 0;

    least.key.size = 0;
    for (; occurrences_seek(occurrences, (struct slice){least.bytes, least.key.size}, &tag); count++)
        key_hold_next(&least, (struct key){0, tag.data, tag.size});
    return count;
}

/* Goes through the part of the heap below `at` that has the top's tag. Its depth is the heap's. */
/* NOLINTNEXTLINE(misc-no-recursion) */
static uint32_t gather(const struct occurrences *occurrences, size_t at, struct buffer *positions)
{
    struct cursor **heap = cursors_of(occurrences);
    uint32_t position = 0;
    uint32_t count = 0;

    for (struct reader record = reader_of(heap[at]->record); record.left > 0; count++) {
        position += posting_read_number(&record);
        if (positions != NULL)
            buffer_add(positions, &position, sizeof position);
    }
    for (size_t child = 2 * at + 1; child <= 2 * at + 2 && child < occurrences->live; child++) {
        if (!is_before(heap[0], heap[child]))
            count += gather(occurrences, child, positions);
    }
    return count;
}

static int compare_positions(const void *a, const void *b)
{
    return (*(const uint32_t *)a > *(const uint32_t *)b) - (*(const uint32_t *)a < *(const uint32_t *)b);
}

uint32_t occurrences_here(struct occurrences *occurrences, struct buffer *positions)
{
    if (positions != NULL)
        positions->size = 0;

    uint32_t count = gather(occurrences, 0, positions);
    if (positions != NULL && count > 1 && occurrences->live > 1)
        qsort(positions->data, count, sizeof(uint32_t), compare_positions);
    return count;
}

uint32_t occurrences_length(const struct occurrences *summaries)
{
    struct reader record = reader_of(cursors_of(summaries)[0]->record);

    return posting_read_number(&record);
}
