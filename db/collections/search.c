/*
 * Finds the records that have every clause, and ranks them by BM25. A ranked search keeps only the best of
 * one pass over the postings, and makes another pass if it is asked for more.
 *
 * The number of records and their total length are read unchecked. Every writer changes those, and they
 * decide only the order of the matches.
 */
#include "db/collections/search.h"

#include <math.h>
#include <stdlib.h>

#include "db/collections/occurrences.h"
#include "db/core/log.h"
#include "db/core/value.h"
#include "db/objects/elements.h"
#include "db/objects/postings.h"

/* BM25's usual parameters, and the weight of a clause that half the records have, all as in SQLite's FTS5. */
#define SATURATION 1.2
#define LENGTH_EFFECT 0.75
#define LEAST_RARITY 1e-6

enum {
    FIRST_KEPT = 2048, /* by the first pass, unless the query's limit shows how many it needs */
    MOST_KEPT = 1 << 17,
    SHORT_TAG = 9 /* that of any integer */
};

struct clause {
    struct occurrences **words;
    int count;
    double rarity;      /* its inverse document frequency */
    uint32_t frequency; /* in the record that was found last */
};

struct scored {
    double score;
    uint8_t *long_tag; /* or NULL */
    uint16_t tag_size;
    uint8_t short_tag[SHORT_TAG];
};

struct matches {
    gem_query *query;
    uint64_t index;
    struct search_text *text;
    struct occurrences *words[GEM_SEARCH_WORD_LIMIT];
    struct clause clauses[GEM_SEARCH_WORD_LIMIT];
    int clause_count;
    struct buffer starts; /* of a phrase, and the positions of its next word */
    struct buffer positions;
    struct buffer least; /* the tag to go on from */

    /* For ranking. Without it, summaries is NULL. */
    struct occurrences *summaries;
    double mean_length;
    struct scored *kept; /* during a pass, a heap with the worst on top; after it, best first */
    size_t kept_count;
    size_t capacity;
    size_t wanted;
    size_t given;
    struct scored last; /* of the pass before; or with no tag */

    struct held_key subkey;
};

/*
 * After an upgrade of a library, an index that the other version made serves until there is a new one, and
 * the new one serves the processes that have yet to be replaced. Failing that, a search has nothing to fall
 * back on, so it needs the index even in the transaction that makes it.
 */
uint64_t search_find_index(const struct collection *collection)
{
    const struct wanted_index *wanted = search_index_of(collection->declaration);
    uint64_t ready = collection_index(collection, wanted);
    struct index other;

    for (other.id = 0; ready == 0 && index_next(collection->transaction, collection->dict, &other);) {
        if (other.of_words && !other.building && postings_names_alike(wanted->name, other.name))
            ready = id_of(gem_index(handle_of(collection->dict), other.name));
    }
    if (ready != 0)
        return ready;

    gem_object *index = gem_index(handle_of(collection->dict), wanted->name);
    if (index == NULL)
        gem_raise(GEM_ERROR, "%s cannot be searched until its declaration has been applied",
                  collection->declaration->name);

    struct found found = find_object(collection->transaction, index, READ_UNCHECKED);
    index_require_ready(&found);
    return found.id;
}

/* Matching */

static void hold_least(struct matches *matches, struct slice tag)
{
    matches->least.size = 0;
    buffer_add(&matches->least, tag.data, tag.size);
}

/* Moves `least` on to the first tag that all the words have. */
static bool align(struct matches *matches, struct occurrences **words, int count)
{
    struct slice tag;

    for (int agreed = 0, i = 0; agreed < count; i = i + 1 < count ? i + 1 : 0) {
        if (!occurrences_seek(words[i], buffer_slice(&matches->least), &tag))
            return false;
        if (tag_compare(tag, buffer_slice(&matches->least)) != 0) {
            hold_least(matches, tag);
            agreed = 0;
        }
        agreed++;
    }
    return count > 0;
}

static void pass_record(struct matches *matches)
{
    buffer_add_byte(&matches->least, 0);
}

/* How often the record at which its words are aligned has the clause. */
static uint32_t frequency_of(struct matches *matches, const struct clause *clause)
{
    uint32_t count = occurrences_here(clause->words[0], clause->count > 1 ? &matches->starts : NULL);
    uint32_t *starts = (uint32_t *)matches->starts.data;

    for (uint32_t word = 1; word < (uint32_t)clause->count && count > 0; word++) {
        uint32_t left = occurrences_here(clause->words[word], &matches->positions);
        const uint32_t *position = (const uint32_t *)matches->positions.data;
        uint32_t kept = 0;
        for (uint32_t i = 0; i < count; i++) {
            for (; left > 0 && *position < starts[i] + word; left--)
                position++;
            if (left > 0 && *position == starts[i] + word)
                starts[kept++] = starts[i];
        }
        count = kept;
    }
    return count;
}

/* Moves `least` on to the first record that has all these clauses, and sets their frequencies. */
static bool find_match(struct matches *matches, struct clause *clauses, int count)
{
    int word_count = (int)(clauses[count - 1].words - clauses[0].words) + clauses[count - 1].count;

    for (; align(matches, clauses[0].words, word_count); pass_record(matches)) {
        int i = 0;
        while (i < count && (clauses[i].frequency = frequency_of(matches, &clauses[i])) > 0)
            i++;
        if (i == count)
            return true;
    }
    return false;
}

static void rewind_all(struct matches *matches)
{
    matches->least.size = 0;
    for (int i = 0; i < matches->text->count; i++)
        occurrences_rewind(matches->words[i]);
}

/* Ranking */

static int64_t count_records(struct matches *matches, struct clause *clause)
{
    int64_t count = 0;

    if (clause->count == 1)
        return occurrences_count_records(clause->words[0]);
    for (matches->least.size = 0; find_match(matches, clause, 1); pass_record(matches))
        count++;
    return count;
}

/* A search with one clause has the same order whatever its rarity. */
static void read_statistics(struct matches *matches)
{
    struct transaction *transaction = matches->query->collection.transaction;
    double records = (double)record_sum(
        records_get(transaction, tagged_key(matches->query->collection.dict, SUBKEY_SIZE), READ_UNCHECKED));
    double words = (double)record_sum(records_get(transaction, weight_key(matches->index), READ_UNCHECKED));

    matches->mean_length = records > 0 && words > 0 ? words / records : 1;
    for (struct clause *clause = matches->clauses; clause < matches->clauses + matches->clause_count;
         clause++) {
        double having = matches->clause_count > 1 ? (double)count_records(matches, clause) : 0;
        clause->rarity = 2 * having < records ? log((records - having + 0.5) / (having + 0.5)) : LEAST_RARITY;
    }
}

static double score_at(const struct matches *matches, uint32_t length)
{
    double damping = SATURATION * (1 - LENGTH_EFFECT + LENGTH_EFFECT * length / matches->mean_length);
    double score = 0;

    for (const struct clause *each = matches->clauses; each < matches->clauses + matches->clause_count;
         each++)
        score += each->rarity * (each->frequency * (SATURATION + 1) / (each->frequency + damping));
    return score;
}

static struct slice tag_of(const struct scored *scored)
{
    return (struct slice){scored->long_tag != NULL ? scored->long_tag : scored->short_tag, scored->tag_size};
}

/* Below 0 if that comes before the other. Ties go by id. */
static int compare_with(double score, struct slice tag, const struct scored *other)
{
    if (score != other->score)
        return score > other->score ? -1 : 1;
    return tag_compare(tag, tag_of(other));
}

static int compare_scored(const void *a, const void *b)
{
    return compare_with(((const struct scored *)a)->score, tag_of(a), b);
}

static void set_scored(struct matches *matches, struct scored *scored, double score, struct slice tag)
{
    if (tag.size > SHORT_TAG && (scored->long_tag == NULL || talloc_get_size(scored->long_tag) < tag.size)) {
        query_count_memory(matches->query, tag.size + (scored->long_tag == NULL ? CHUNK_COST : 0));
        scored->long_tag = must(talloc_realloc_size(matches, scored->long_tag, tag.size));
    }
    memcpy(scored->long_tag != NULL ? scored->long_tag : scored->short_tag, tag.data, tag.size);
    scored->tag_size = (uint16_t)tag.size;
    scored->score = score;
}

static void sift(struct scored *heap, size_t count, size_t at)
{
    struct scored moved = heap[at];

    for (size_t child; (child = 2 * at + 1) < count; at = child) {
        child += child + 1 < count && compare_scored(&heap[child + 1], &heap[child]) > 0;
        if (compare_scored(&moved, &heap[child]) >= 0)
            break;
        heap[at] = heap[child];
    }
    heap[at] = moved;
}

static void keep(struct matches *matches, double score, struct slice tag)
{
    if (matches->kept_count == matches->wanted) {
        if (compare_with(score, tag, matches->kept) < 0) {
            set_scored(matches, matches->kept, score, tag);
            sift(matches->kept, matches->kept_count, 0);
        }
        return;
    }
    if (matches->kept_count == matches->capacity) {
        size_t more = matches->capacity + 32;
        query_count_memory(matches->query, more * sizeof *matches->kept);
        matches->kept = must(talloc_realloc(matches, matches->kept, struct scored, matches->capacity + more));
        memset(matches->kept + matches->capacity, 0, more * sizeof *matches->kept);
        matches->capacity += more;
    }
    set_scored(matches, &matches->kept[matches->kept_count], score, tag);
    if (++matches->kept_count == matches->wanted) {
        for (size_t at = matches->kept_count / 2; at-- > 0;)
            sift(matches->kept, matches->kept_count, at);
    }
}

/* Keeps the best of the matches that come after those of the pass before. */
static void make_pass(struct matches *matches)
{
    struct slice found;

    matches->kept_count = matches->given = 0;
    rewind_all(matches);
    occurrences_rewind(matches->summaries);
    for (; find_match(matches, matches->clauses, matches->clause_count); pass_record(matches)) {
        struct slice tag = buffer_slice(&matches->least);
        /* Looking its length up is the slow part, and needless if it would lose however short it is. */
        if (matches->kept_count == matches->wanted && score_at(matches, 0) < matches->kept->score)
            continue;
        if (!occurrences_seek(matches->summaries, tag, &found))
            break;

        double score = score_at(matches, occurrences_length(matches->summaries));
        if (matches->last.tag_size == 0 || compare_with(score, tag, &matches->last) > 0)
            keep(matches, score, tag);
    }
    if (matches->kept_count > 1)
        qsort(matches->kept, matches->kept_count, sizeof *matches->kept, compare_scored);
}

static bool next_ranked(struct matches *matches, struct slice *tag)
{
    if (matches->given == matches->wanted) {
        const struct scored *last = &matches->kept[matches->given - 1];
        set_scored(matches, &matches->last, last->score, tag_of(last));
        matches->wanted = matches->wanted < FIRST_KEPT ? FIRST_KEPT : MOST_KEPT;
        make_pass(matches);
    }
    if (matches->given == matches->kept_count)
        return false;
    *tag = tag_of(&matches->kept[matches->given++]);
    return true;
}

/* Only a phrase needs the positions. */
static bool next_unranked(struct matches *matches, struct slice *tag)
{
    if (matches->least.size > 0)
        pass_record(matches);
    if (matches->clause_count == matches->text->count
            ? !align(matches, matches->words, matches->text->count)
            : !find_match(matches, matches->clauses, matches->clause_count)) {
        matches->clause_count = 0;
        return false;
    }
    *tag = buffer_slice(&matches->least);
    return true;
}

/* One more than the query can take, so that a pass with fewer is known to be the last. */
static size_t first_wanted(const gem_query *query)
{
    uint64_t needed = (uint64_t)query->offset + (uint64_t)query->limit;

    if (query->condition_count > 0 || query->place.size > 0 || query->limit == INT64_MAX)
        return FIRST_KEPT;
    return needed < MOST_KEPT ? needed + 1 : MOST_KEPT;
}

struct matches *matches_find(TALLOC_CTX *owner, gem_query *query, uint64_t index, bool ranked)
{
    query_count_memory(query, sizeof(struct matches) + sizeof(struct search_text));

    struct matches *matches = must(talloc_zero(owner, struct matches));
    struct word_index *words = word_index_open(matches, query, index);
    matches->query = query;
    matches->index = index;
    matches->text = search_text_read(matches, &query->collection, query->search);
    matches->starts.owner = matches->positions.owner = matches->least.owner = matches;
    for (int i = 0; i < matches->text->count; i++) {
        if ((matches->text->firsts >> i & 1) != 0)
            matches->clauses[matches->clause_count++].words = &matches->words[i];
        matches->clauses[matches->clause_count - 1].count++;
        matches->words[i] = occurrences_open(words, &matches->text->words[i]);
    }
    if (ranked && matches->clause_count > 0) {
        matches->summaries = occurrences_of_summaries(words);
        matches->wanted = first_wanted(query);
        read_statistics(matches);
        make_pass(matches);
    }
    return matches;
}

/* The program may have changed a record's text since its postings were read. Its summary is then written. */
static bool still_matches(const struct matches *matches, struct slice tag, struct slice subkey)
{
    const struct collection *collection = &matches->query->collection;
    struct held_key summary;

    if (!writes_may_concern(collection->transaction->writes, matches->index))
        return true;
    key_hold(&summary, (struct key){matches->index, SUMMARY_TERM.data, SUMMARY_TERM.size});
    if (writes_find(collection->transaction->writes, key_extend(&summary, tag)) == NULL)
        return true;

    const struct record *element = records_get(
        collection->transaction, (struct key){collection->dict, subkey.data, subkey.size}, READ_ASSERTED);
    return element != NULL &&
           search_text_matches(matches->text, collection, gem_as_object(element_value(GEM_DICT, element)));
}

bool matches_next(struct matches *matches, struct slice *subkey)
{
    struct slice tag;

    while (matches->clause_count > 0 &&
           (matches->summaries != NULL ? next_ranked(matches, &tag) : next_unranked(matches, &tag))) {
        *subkey = subkey_of_tag(&matches->subkey, tag);
        if (still_matches(matches, tag, *subkey))
            return true;
    }
    return false;
}
