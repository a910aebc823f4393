/* Text without regard to case, and words without regard to accents. */
#ifndef DB_TEXT_FOLD_H
#define DB_TEXT_FOLD_H

#include <stdbool.h>

#include "db/core/buffer.h"

/* Appends UTF-8 text with Unicode's case folding, so that "Straße" and "STRASSE" come out the same. */
void fold_case(struct buffer *folded, struct slice text);

enum {
    FOLDED_LIMIT = 100 /* bytes. The rest of a longer word is left out */
};

struct folded {
    uint8_t bytes[FOLDED_LIMIT];
};

/* A word in lower case, with one kind of apostrophe and no ligatures or full-width letters. It may be empty.
 */
struct slice fold_word(struct folded *room, struct slice word);

/* Such a word without its accents. */
struct slice fold_accents(struct folded *room, struct slice word);

/* The whole characters among the first `limit` bytes. */
struct slice text_cut(struct slice text, size_t limit);

#endif
