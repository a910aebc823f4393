/* Reads where one word of a search occurs: the postings of all its terms, merged in the order of their tags.
 */
#ifndef DB_COLLECTIONS_OCCURRENCES_H
#define DB_COLLECTIONS_OCCURRENCES_H

#include "db/collections/query.h"
#include "db/collections/search_text.h"

enum {
    CHUNK_COST = 112 /* what talloc adds to an allocation */
};

/* What the words of one search share. */
struct word_index;

/* Memory hangs from the owner, and is counted as the query's. */
struct word_index *word_index_open(TALLOC_CTX *owner, gem_query *query, uint64_t id);

struct occurrences;

/*
 * Finds the word's terms. A serializable commit then fails if another has changed which records have the
 * word, or where. Raises ValidationError if the search has too many terms.
 */
struct occurrences *occurrences_open(struct word_index *index, const struct wanted_word *word);

/* The records' summaries, as if they were one more word. Nothing that is read there makes a commit fail. */
struct occurrences *occurrences_of_summaries(struct word_index *index);

void occurrences_rewind(struct occurrences *occurrences);

/*
 * Moves on to the first record that has the word and whose tag is not before `least`, and gives that tag. It
 * lasts until the next move, and cannot be that move's `least`. False if there is none.
 */
bool occurrences_seek(struct occurrences *occurrences, struct slice least, struct slice *tag);

/* From the start, counts the records that have the word. It must then be rewound. */
int64_t occurrences_count_records(struct occurrences *occurrences);

/* How often the record that was found has the word. Unless NULL, the buffer gets the rising positions. */
uint32_t occurrences_here(struct occurrences *occurrences, struct buffer *positions);

/* Of summaries: how many words the record that was found has. */
uint32_t occurrences_length(const struct occurrences *summaries);

/* slice_compare, which is quicker for so few bytes. */
static inline int tag_compare(struct slice a, struct slice b)
{
    for (size_t i = 0; i < a.size && i < b.size; i++) {
        if (a.data[i] != b.data[i])
            return a.data[i] - b.data[i];
    }
    return (a.size > b.size) - (a.size < b.size);
}

#endif
