/*
 * The entries of an index of words, for text search. An element's first entry is its *summary*, and it has a
 * *posting* for each word that it has, with the positions. docs/storage.md describes the bytes.
 *
 * A posting's subkey is a *term* and then the element's *tag*, which is its subkey in fewer bytes. A term has
 * both a word's form and its stem, and begins with the *root* that those have in common. So the terms of one
 * stem, or of one form, are found under the few roots that it begins with.
 */
#ifndef DB_OBJECTS_POSTINGS_H
#define DB_OBJECTS_POSTINGS_H

#include "db/objects/placement.h"
#include "db/text/words.h"

/* What follows a term's root, in this order. Only the last is always there. */
enum {
    TERM_STEM = 2, /* and the rest of the stem */
    TERM_FORM = 1, /* and the rest of the form */
    TERM_END = 0
};

enum {
    TERM_LIMIT = 2 * FOLDED_LIMIT + 4,
    TAG_LIMIT = GEM_KEY_LIMIT + 1,
    INDEXED_WORD_LIMIT = 500000 /* of one element. Any after those are left out */
};

/* A summary's subkey is this and a tag, as if it were a posting of the empty word. */
#define SUMMARY_TERM ((struct slice){(const uint8_t[]){SUBKEY_ENTRY, TERM_END}, 2})

/*
 * Adds an element's entries, at least one, and sets its weight. It is given the values at each of the index's
 * paths, and reads nothing. The entries must follow from those, the subkey and the index's first record.
 */
void postings_add(struct placement *placement, const struct index *index, struct reader *values,
                  struct slice subkey);

/*
 * Unless the index has just the placement's entries for that element, replaces them with those that it has.
 * They differ if a process with other libraries made them, and finding them then takes a step for each term
 * of the index.
 */
void postings_reconcile(struct placement *placement, struct transaction *transaction, uint64_t index,
                        struct slice subkey);

bool postings_has_element(struct transaction *transaction, uint64_t index, struct slice subkey);

/*
 * What ends the name of an index of words in that language, and tells postings_add the language. It differs
 * whenever the entries would, as after an upgrade of a library. Raises UsageError for a language that is
 * unknown.
 */
const char *postings_name_ending(TALLOC_CTX *owner, const char *language);

/* These two take the names of indexes of words. The second ignores the versions of the libraries. */
struct language postings_language(const char *name);
bool postings_names_alike(const char *a, const char *b);

/* The term that a posting's subkey begins with. */
struct slice term_of(struct slice subkey);

/* Sets the word's form and stem. */
void term_read(struct slice term, struct word *word, struct folded rooms[2]);

/* The subkey that a tag stands for. It may point into the tag. */
struct slice subkey_of_tag(struct held_key *room, struct slice tag);

/* The next number of an entry's record: the distance to a posting's next position, or a summary's length. */
static inline uint32_t posting_read_number(struct reader *record)
{
    read_byte(record);
    return (uint32_t)read_varint(record);
}

#endif
