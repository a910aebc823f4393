/*
 * A record's *rank* is its values in the query's order, spelled so that ranks sort as bytes do. The place
 * that a query resumes after is a check of the order, and a rank. So it means the same whichever index is
 * read.
 */
#include "db/collections/run.h"

#include <sodium.h>

#include "db/collections/advice.h"
#include "db/collections/loads.h"
#include "db/collections/problems.h"
#include "db/collections/search.h"
#include "db/core/log.h"
#include "db/core/value.h"
#include "db/objects/elements.h"
#include "db/objects/sort_key.h"

enum {
    CHECK_SIZE = 2,
    NODE_COST = 128,
    MANY = 1000,  /* entries that a query may scan before it is thought wasteful, */
    WASTEFUL = 20 /* if that is this many times what it has given */
};

struct ranked {
    struct keynode rank;
    gem_object *record;
};

struct run {
    gem_query *query;
    struct plan plan;
    struct stream *streams[ACCESS_LIMIT];
    struct matches *matches;
    struct keymap sorted;
    bool has_sorted;
    struct slice after; /* the rank to begin after, until a record is past it */
    int64_t to_skip;
    int64_t given;
    int64_t first_position; /* of the first record to be given, among all that match */
    int64_t passed;         /* those that passed the conditions */
    int64_t scanned;
    bool has_advised;
    size_t counted_before;

    /* Against meeting a record again because the program has changed it. */
    gem_object *last;
    struct keymap changed;
    uint64_t first_new_id;

    struct buffer rank; /* of the last record, in a run that is asked for records */
    struct buffer room;
};

static int free_maps(struct run *run)
{
    keymap_clear(&run->sorted, NULL);
    keymap_clear(&run->changed, NULL);
    return 0;
}

const struct plan *run_plan(const struct run *run)
{
    return &run->plan;
}

static struct transaction *transaction_in(const struct run *run)
{
    return run->query->collection.transaction;
}

static void spell_rank(struct run *run, const struct stream_entry *entry)
{
    run->rank.size = 0;
    for (const struct term *term = run->plan.order; term < run->plan.order + run->plan.order_count; term++) {
        size_t start = run->rank.size;
        if (term->field->type == FIELD_ID)
            write_terminated(&run->rank, entry->subkey);
        else
            term_spell(&run->rank, term, field_of(transaction_in(run), entry->record, term->field));
        if (term->descending)
            sort_key_invert(run->rank.data + start, run->rank.size - start);
    }
}

static void add_check(const struct run *run, struct buffer *place)
{
    unsigned check = 0;

    for (const struct term *term = run->plan.order; term < run->plan.order + run->plan.order_count; term++) {
        for (const char *at = term->field->slot.string; *at != '\0'; at++)
            check = check * 31 + (uint8_t)*at;
        check = check * 5 + 2U * term->nocase + term->descending;
    }
    buffer_add(place, (uint8_t[CHECK_SIZE]){(uint8_t)(check >> 8), (uint8_t)check}, CHECK_SIZE);
}

/* Moves the first stream up to the rank. False if it is none of this order. */
static bool seek_rank(struct run *run, struct slice rank)
{
    const struct access *access = run->plan.accesses;
    const struct term *id = &run->plan.order[run->plan.order_count - 1];
    struct buffer *suffix = &run->room;
    uint8_t subkey[SUBKEY_LIMIT] = {0};
    size_t size = 0;

    suffix->size = 0;
    buffer_add(suffix, rank.data, rank.size);
    if (id->descending)
        sort_key_invert(suffix->data, suffix->size);
    for (const struct term *term = run->plan.order; term < id; term++) {
        size_t part = sort_key_size((struct slice){suffix->data + size, suffix->size - size},
                                    term->descending != id->descending);
        if (part == 0)
            return false;
        size += part;
    }

    struct reader rest = {suffix->data + size, suffix->size - size, false};
    size_t subkey_size = read_terminated(&rest, subkey, SUBKEY_LIMIT);
    if (rest.failed || rest.left > 0 || subkey_size == 0 || subkey[0] < SUBKEY_INTEGER ||
        subkey[0] > SUBKEY_STRING)
        return false;

    bool has_ids = run->plan.sorts || access->index == NULL || !access->index->unique;
    suffix->size = size;
    buffer_add(suffix, subkey, has_ids ? subkey_size : 0);
    if (!run->plan.sorts)
        stream_skip_to(run->streams[0], buffer_slice(suffix), !has_ids);
    return true;
}

/*
 * In a ranked search, the place is how many records have come. So it is if a rank would show the client a
 * private field.
 */
static bool place_is_rank(const struct run *run)
{
    for (int i = 0; i < run->plan.order_count; i++) {
        if (run->plan.order[i].field->private)
            return false;
    }
    return run->plan.order_count > 0;
}

static void resume(struct run *run, struct slice place)
{
    struct reader reader = reader_of(place);

    run->room.size = 0;
    add_check(run, &run->room);

    bool fits = slice_compare(read_bytes(&reader, CHECK_SIZE), buffer_slice(&run->room)) == 0;
    if (place_is_rank(run)) {
        run->after = read_rest(&reader);
        fits = fits && seek_rank(run, run->after);
    } else {
        fits &= !__builtin_add_overflow(run->to_skip, read_varint(&reader), &run->to_skip) &&
                !reader.failed && reader.left == 0;
    }
    if (!fits)
        problem_raise(transaction_in(run), "cursor", "is not one that this query gave");
}

struct run *run_start(gem_query *query, bool needs_order, const struct declared_field *summed)
{
    struct run *run = must(talloc_zero(query, struct run));
    bool is_part = query->limit < INT64_MAX || query->offset > 0 || query->place.size > 0;

    talloc_set_destructor(run, free_maps);
    run->query = query;
    run->counted_before = query->counted;
    run->rank.owner = run->room.owner = run;
    run->to_skip = query->offset;
    run->first_new_id = query->collection.transaction->session->next_id;
    run->plan = plan_choose(query, needs_order || is_part, is_part ? NULL : summed);
    for (int i = 0; i < run->plan.access_count; i++)
        run->streams[i] = stream_open(run, query, &run->plan.accesses[i]);
    if (run->plan.words != 0)
        run->matches =
            matches_find(run, query, run->plan.words, run->plan.order_count == 0 && (needs_order || is_part));
    if (query->place.size > 0)
        resume(run, query->place);
    run->first_position = run->to_skip;
    return run;
}

void run_end(struct run *run)
{
    gem_query *query = run->query;

    space_refund(transaction_in(run)->space, query->counted - run->counted_before);
    query->counted = run->counted_before;
    talloc_free(run);
}

static bool next_match(struct run *run, struct stream_entry *entry)
{
    const struct record *element = NULL;

    *entry = (struct stream_entry){0};
    while (element == NULL && matches_next(run->matches, &entry->subkey))
        element = records_get(
            transaction_in(run),
            (struct key){run->query->collection.dict, entry->subkey.data, entry->subkey.size}, READ_ASSERTED);
    entry->record = element != NULL ? gem_as_object(element_value(GEM_DICT, element)) : NULL;
    return element != NULL;
}

/* Each stream in turn skips to the record that the one before has, until they all agree. */
static bool next_in_all(struct run *run, struct stream_entry *entry)
{
    struct stream_entry other;
    int count = run->plan.access_count;

    if (!stream_peek(run->streams[0], entry))
        return false;
    for (int agreed = 1, i = 1; agreed < count; i = (i + 1) % count) {
        stream_skip_to(run->streams[i], entry->suffix, false);
        if (!stream_peek(run->streams[i], &other))
            return false;
        agreed = slice_compare(other.suffix, entry->suffix) == 0 ? agreed + 1 : 1;
        *entry = other;
    }
    stream_pass(run->streams[0]);
    return true;
}

static void note_scanned(struct run *run)
{
    if (++run->scanned % MANY != 0)
        return;
    transaction_for_reading(); /* so that a long query gives way */

    int64_t useful = run->plan.sorts && run->query->limit < run->passed ? run->query->limit : run->passed;
    if (!run->has_advised && run->scanned / WASTEFUL > useful) {
        run->has_advised = true;
        advise_index(run->query, &run->plan, run->scanned);
    }
}

static bool passes(struct run *run, const struct stream_entry *entry, uint32_t conditions)
{
    for (int i = 0; conditions != 0; i++, conditions >>= 1) {
        if ((conditions & 1) != 0 &&
            !condition_holds(&run->query->conditions[i], transaction_in(run), entry->record, &run->room))
            return false;
    }
    return true;
}

static bool is_past_place(struct run *run, const struct stream_entry *entry)
{
    spell_rank(run, entry);
    if (run->after.size > 0 && slice_compare(buffer_slice(&run->rank), run->after) <= 0)
        return false;
    run->after.size *= run->plan.sorts;
    return true;
}

static bool next_passing(struct run *run, struct stream_entry *entry)
{
    while (run->matches != NULL ? next_match(run, entry) : next_in_all(run, entry)) {
        if (load_hides(&run->query->collection, entry->record)) {
            transaction_for_reading(); /* it gives way */
            continue;
        }
        note_scanned(run);
        if (passes(run, entry, run->plan.to_check) &&
            ((run->after.size == 0 && !run->plan.sorts) || is_past_place(run, entry))) {
            run->passed++;
            return true;
        }
    }
    return false;
}

/* It keeps only as many as the offset and the limit need. */
static void sort(struct run *run)
{
    uint64_t wanted = (uint64_t)run->to_skip + (uint64_t)run->query->limit;
    struct stream_entry entry;

    while (next_passing(run, &entry)) {
        struct key rank = {0, run->rank.data, run->rank.size};
        struct ranked *last = run->sorted.count >= wanted ? keymap_before(&run->sorted, key_of(1)) : NULL;
        if (last != NULL && key_compare(rank, last->rank.key) > 0)
            continue;
        if (last != NULL)
            keymap_delete(&run->sorted, last);
        else
            query_count_memory(run->query, NODE_COST + rank.size);
        ((struct ranked *)keymap_add(&run->sorted, rank, sizeof(struct ranked)))->record = entry.record;
    }
    run->has_sorted = true;
}

static bool next_sorted(struct run *run, struct stream_entry *entry)
{
    if (!run->has_sorted)
        sort(run);

    struct ranked *first = keymap_first(&run->sorted);
    if (first == NULL)
        return false;
    *entry = (struct stream_entry){.record = first->record};
    run->rank.size = 0;
    buffer_add(&run->rank, first->rank.key.sub, first->rank.key.size);
    keymap_delete(&run->sorted, first);
    return true;
}

/*
 * The program may write between two records. One that it has written may have been read ahead, so it is
 * checked again. One that it has moved further on, or made, would keep a loop from ever ending.
 */
static bool is_still_due(struct run *run, const struct stream_entry *entry)
{
    struct transaction *transaction = transaction_in(run);
    uint64_t id = id_of(entry->record);

    if (writes_find(transaction->writes, key_of(id)) == NULL)
        return true;
    return keymap_find(&run->changed, key_of(id)) == NULL &&
           (id < run->first_new_id || writes_creation(transaction->writes, id) == NULL) &&
           (find_object(transaction, entry->record, READ_UNCHECKED).traits & TRAIT_DELETED) == 0 &&
           passes(run, entry, (uint32_t)(((uint64_t)1 << run->query->condition_count) - 1));
}

bool run_next(struct run *run, struct stream_entry *entry)
{
    while (run->given < run->query->limit &&
           (run->plan.sorts ? next_sorted(run, entry) : next_passing(run, entry))) {
        if (run->to_skip > 0) {
            run->to_skip--;
        } else if (run->last == NULL || is_still_due(run, entry)) {
            run->given++;
            return true;
        }
    }
    return false;
}

int64_t run_count(struct run *run)
{
    struct stream_entry entry;
    int64_t count = 0;

    if (run->matches == NULL || run->plan.to_check != 0 || run->plan.sorts ||
        run->query->collection.load != 0) {
        while (run_next(run, &entry))
            count++;
        return count;
    }
    for (count = -run->to_skip; count < run->query->limit && matches_next(run->matches, &entry.subkey);)
        count++;
    return count > 0 ? count : 0;
}

gem_object *gem_query_next(gem_query *query)
{
    struct transaction *transaction = query_enter(query);
    struct stream_entry entry;

    if (query->run == NULL)
        query->run = run_start(query, true, NULL);

    struct run *run = query->run;
    if (run->last != NULL && writes_find(transaction->writes, key_of(id_of(run->last))) != NULL &&
        keymap_find(&run->changed, key_of(id_of(run->last))) == NULL) {
        query_count_memory(query, NODE_COST);
        keymap_add(&run->changed, key_of(id_of(run->last)), sizeof(struct keynode));
    }
    if (!run_next(run, &entry))
        return NULL;
    if (!run->plan.sorts)
        spell_rank(run, &entry);
    return run->last = entry.record;
}

const char *gem_query_place(gem_query *query)
{
    query_enter(query);

    struct run *run = query->run;
    if (run == NULL || run->last == NULL)
        gem_raise(GEM_USAGE_ERROR, "a query has no place until it has given a record");
    run->room.size = 0;
    add_check(run, &run->room);
    if (place_is_rank(run))
        buffer_add(&run->room, run->rank.data, run->rank.size);
    else
        write_varint(&run->room,
                     (uint64_t)(run->plan.sorts ? run->first_position + run->given : run->passed));

    size_t size = sodium_base64_encoded_len(run->room.size, sodium_base64_VARIANT_URLSAFE_NO_PADDING);
    return sodium_bin2base64(gem_alloc(size), size, run->room.data, run->room.size,
                             sodium_base64_VARIANT_URLSAFE_NO_PADDING);
}

const char *gem_explain(gem_query *query)
{
    query_enter(query);

    struct plan plan = plan_choose(query, true, NULL);
    struct buffer text = {.owner = query};
    plan_explain(&text, query, &plan);
    return gem_format("%.*s", (int)text.size, (const char *)text.data);
}
