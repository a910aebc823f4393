/* What the text of a search asks for: *clauses*, each of which is one word or a phrase. */
#ifndef DB_COLLECTIONS_SEARCH_TEXT_H
#define DB_COLLECTIONS_SEARCH_TEXT_H

#include <gempool/query.h>

#include "db/collections/stored.h"
#include "db/text/words.h"

struct wanted_word {
    struct slice form;
    struct slice stem;
    bool is_prefix;
};

struct search_text {
    struct language language;
    struct wanted_word words[GEM_SEARCH_WORD_LIMIT];
    int count;
    uint64_t firsts; /* a bit for each word that begins a clause, */
    uint64_t lasts;  /* and for each that ends one */
    struct folded rooms[GEM_SEARCH_WORD_LIMIT][2];
};

/* The index of words that the declaration wants. Raises UsageError if it has no search. */
const struct wanted_index *search_index_of(const struct declaration *declaration);

/* Reads any bytes. Raises ValidationError if they have too many words. */
struct search_text *search_text_read(TALLOC_CTX *owner, const struct collection *collection,
                                     const char *text);

bool word_is_wanted(const struct wanted_word *wanted, const struct word *word);

/*
 * Takes the next word of some text. Given what it returned for the word before, or 0, it returns a bit for
 * each wanted word that a clause has now matched up to. Those among `lasts` are whole matches.
 */
uint64_t search_text_step(const struct search_text *search, uint64_t before, const struct word *word);

/* Whether the record matches, going by its fields and not by the index. */
bool search_text_matches(const struct search_text *search, const struct collection *collection,
                         gem_object *record);

#endif
