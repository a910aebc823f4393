/* Reads the text of a search, and compares it with other text. */
#include "db/collections/search_text.h"

#include "db/collections/conditions.h"
#include "db/collections/problems.h"
#include "db/core/log.h"
#include "db/objects/postings.h"

_Static_assert(GEM_SEARCH_WORD_LIMIT <= 64, "each word has a bit");

const struct wanted_index *search_index_of(const struct declaration *declaration)
{
    if (declaration->index_count == 0 || !declaration->indexes[declaration->index_count - 1].of_words)
        gem_raise_hint(GEM_USAGE_ERROR, "list the fields to search in its declaration", "%s has no search",
                       declaration->name);
    return &declaration->indexes[declaration->index_count - 1];
}

/* The text between two quotation marks, or outside any. */
struct stretch {
    struct search_text *search;
    const char *text;
    bool is_phrase;
    int first_word;
};

static struct slice keep(struct folded *room, struct slice bytes)
{
    return (struct slice){memcpy(room->bytes, bytes.data, bytes.size), bytes.size};
}

/* "東京" must find "東京タワー", which ICU's dictionary may take for one word. So it is a prefix. */
static bool add_word(void *data, const struct word *word)
{
    const struct stretch *stretch = data;
    struct search_text *search = stretch->search;
    int at = search->count;

    if (at == GEM_SEARCH_WORD_LIMIT)
        return false;
    search->words[search->count++] =
        (struct wanted_word){keep(&search->rooms[at][0], word->form), keep(&search->rooms[at][1], word->stem),
                             word->is_ideographic || stretch->text[word->end] == '*'};
    if (stretch->is_phrase && at > stretch->first_word)
        search->lasts &= ~(UINT64_C(1) << (at - 1));
    else
        search->firsts |= UINT64_C(1) << at;
    search->lasts |= UINT64_C(1) << at;
    return true;
}

/* Phones type the curly ones. */
static size_t quote_size(const char *at)
{
    if (strncmp(at, "“", 3) == 0 || strncmp(at, "”", 3) == 0 || strncmp(at, "„", 3) == 0)
        return 3;
    return *at == '"';
}

struct search_text *search_text_read(TALLOC_CTX *owner, const struct collection *collection, const char *text)
{
    struct language language = postings_language(search_index_of(collection->declaration)->name);
    struct search_text *search = must(talloc(owner, struct search_text));

    search->language = language;
    search->count = 0;
    search->firsts = search->lasts = 0;
    for (bool is_phrase = false; *text != '\0'; is_phrase = !is_phrase) {
        size_t size = 0;
        while (text[size] != '\0' && quote_size(text + size) == 0)
            size++;
        if (!words_visit(language, (struct slice){(const uint8_t *)text, size}, add_word,
                         &(struct stretch){search, text, is_phrase, search->count})) {
            talloc_free(search);
            problem_raise(collection->transaction, "search",
                          gem_format("must have at most %d words", GEM_SEARCH_WORD_LIMIT));
        }
        text += size + quote_size(text + size);
    }
    return search;
}

/* One form has several stems if it is written with and without accents. */
bool word_is_wanted(const struct wanted_word *wanted, const struct word *word)
{
    if (wanted->is_prefix)
        return word->form.size >= wanted->form.size &&
               memcmp(word->form.data, wanted->form.data, wanted->form.size) == 0;
    return slice_compare(word->stem, wanted->stem) == 0 || slice_compare(word->form, wanted->form) == 0;
}

uint64_t search_text_step(const struct search_text *search, uint64_t before, const struct word *word)
{
    uint64_t due = (before & ~search->lasts) << 1 | search->firsts;
    uint64_t matched = 0;

    for (int i = 0; i < search->count; i++) {
        if ((due >> i & 1) != 0 && word_is_wanted(&search->words[i], word))
            matched |= UINT64_C(1) << i;
    }
    return matched;
}

struct comparison_with_text {
    const struct search_text *search;
    uint64_t before;
    uint64_t missing; /* the last words of the clauses that have not matched */
};

static bool compare_word(void *data, const struct word *word)
{
    struct comparison_with_text *comparison = data;

    comparison->before = search_text_step(comparison->search, comparison->before, word);
    comparison->missing &= ~comparison->before;
    return comparison->missing != 0;
}

static bool compare_value(void *data, gem_value value)
{
    struct comparison_with_text *comparison = data;

    comparison->before = 0;
    return value.type == GEM_STRING &&
           !words_visit(comparison->search->language, (struct slice){value.bytes, value.size}, compare_word,
                        data);
}

bool search_text_matches(const struct search_text *search, const struct collection *collection,
                         gem_object *record)
{
    const struct wanted_index *index = search_index_of(collection->declaration);
    struct comparison_with_text comparison = {search, 0, search->lasts};

    for (int i = 0; i < index->term_count; i++) {
        if (any_value_of(collection->transaction, record, index->terms[i].field, compare_value, &comparison))
            return true;
    }
    return false;
}
