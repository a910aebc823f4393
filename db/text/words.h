/* Splits text into the words that a search compares. */
#ifndef DB_TEXT_WORDS_H
#define DB_TEXT_WORDS_H

#include "db/text/fold.h"

struct language {
    int stemmer; /* its place in libstemmer's list, or -1 */
    bool elides; /* an apostrophe parts two words, as in "l'été" */
};

/* One of libstemmer's languages, or "none". Raises UsageError for any other. */
struct language language_named(struct slice name);

/* Text that differs whenever the words of some text could, as after an upgrade of a library. */
const char *language_version(TALLOC_CTX *owner, struct language language);

struct word {
    size_t start; /* in the text */
    size_t end;
    /* These two are folded and not empty, have up to FOLDED_LIMIT bytes, and have none below '!'. */
    struct slice form;
    struct slice stem;
    bool is_ideographic; /* it is Chinese or Japanese, where a dictionary has had to guess at its end */
};

/*
 * Returns whether to go on. It may raise, but must neither read a record nor split other text: the thread's
 * one break iterator is in use. The word lasts only for the call.
 */
typedef bool word_visitor(void *data, const struct word *word);

/* Visits each word of any bytes. What is not UTF-8 counts as space. False if the visitor stopped it. */
bool words_visit(struct language language, struct slice text, word_visitor *visit, void *data);

#endif
