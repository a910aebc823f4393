/*
 * Text is first cut into *runs* at ASCII spaces and punctuation, so that "example.com" and "snake_case" are
 * two words each. A run of ASCII is one word, and ICU splits any other.
 */
#include "db/text/words.h"

#include <gempool/exception.h>

#include <inttypes.h>
#include <pthread.h>
#include <stdlib.h>

#include "db/core/log.h"
#include "db/text/libraries.h"

enum {
    RULES_VERSION = 1, /* raise it with any change to the words that this folder gives */
    LANGUAGE_LIMIT = 128,
    RUN_LIMIT = 1 << 16 /* bytes, which bounds ICU's memory */
};

/* What keeps state from call to call, so that each thread needs its own. */
struct tools {
    UBreakIterator *breaks;
    UText *text;
    struct sb_stemmer *stemmers[LANGUAGE_LIMIT];
};

static pthread_key_t tools_key;

static void free_tools(void *data)
{
    struct tools *tools = data;

    if (tools->breaks != NULL) {
        icu_library()->ubrk_close(tools->breaks);
        icu_library()->utext_close(tools->text);
    }
    for (int i = 0; i < LANGUAGE_LIMIT; i++) {
        if (tools->stemmers[i] != NULL)
            stemmer_library()->sb_stemmer_delete(tools->stemmers[i]);
    }
    free(tools);
}

static void make_tools_key(void)
{
    if (pthread_key_create(&tools_key, free_tools) != 0)
        log_fatal("there is no key left for a thread's data");
}

static struct tools *own_tools(void)
{
    static pthread_once_t once = PTHREAD_ONCE_INIT;

    pthread_once(&once, make_tools_key);

    struct tools *tools = pthread_getspecific(tools_key);
    if (tools == NULL) {
        tools = must(calloc(1, sizeof *tools));
        pthread_setspecific(tools_key, tools);
    }
    return tools;
}

static bool is_named(struct slice name, const char *text)
{
    return name.size == strlen(text) && memcmp(name.data, text, name.size) == 0;
}

struct language language_named(struct slice name)
{
    if (is_named(name, "none"))
        return (struct language){-1, false};

    const char **names = stemmer_library()->sb_stemmer_list();
    for (int i = 0; i < LANGUAGE_LIMIT && names[i] != NULL; i++) {
        if (is_named(name, names[i]))
            return (struct language){i, is_named(name, "french") || is_named(name, "italian") ||
                                            is_named(name, "catalan")};
    }
    gem_raise_hint(GEM_USAGE_ERROR,
                   "name one of libstemmer's, such as \"english\" or \"russian\", or \"none\"",
                   "a search's language cannot be \"%.*s\"", (int)name.size, (const char *)name.data);
}

const char *language_version(TALLOC_CTX *owner, struct language language)
{
    UVersionInfo icu;

    icu_library()->u_getVersion(icu);
    return must(talloc_asprintf(owner, "rules %d, ICU %d.%d.%d, stemmer %08" PRIx32, RULES_VERSION, icu[0],
                                icu[1], icu[2], language.stemmer >= 0 ? stemmer_library()->build : 0));
}

struct splitting {
    struct slice text;
    bool elides;
    struct tools *tools;
    const struct stemmers *library;
    struct sb_stemmer *stemmer; /* or NULL */
    word_visitor *visit;
    void *data;
};

/* A stemmer knows the endings of its language with their accents, so those go only afterwards. */
static bool visit_word(const struct splitting *splitting, struct word word)
{
    struct folded rooms[3];
    struct slice lower =
        fold_word(&rooms[0], (struct slice){splitting->text.data + word.start, word.end - word.start});

    word.form = word.stem = fold_accents(&rooms[1], lower);
    if (word.form.size == 0)
        return true;
    if (splitting->stemmer != NULL) {
        const uint8_t *stem = must(
            (void *)splitting->library->sb_stemmer_stem(splitting->stemmer, lower.data, (int)lower.size));
        size_t size = (size_t)splitting->library->sb_stemmer_length(splitting->stemmer);
        word.stem = fold_accents(&rooms[2], (struct slice){stem, size});
        word.stem = word.stem.size > 0 ? word.stem : word.form;
    }
    return splitting->visit(splitting->data, &word);
}

static bool split_by_icu(const struct splitting *splitting, size_t start, size_t end)
{
    const struct icu *icu = icu_library();
    struct tools *tools = splitting->tools;
    UErrorCode status = U_ZERO_ERROR;

    if (tools->breaks == NULL)
        tools->breaks = icu->ubrk_open(UBRK_WORD, "", NULL, 0, &status);
    tools->text = icu->utext_openUTF8(tools->text, (const char *)splitting->text.data + start,
                                      (int64_t)(end - start), &status);
    if (U_SUCCESS(status))
        icu->ubrk_setUText(tools->breaks, tools->text, &status);
    if (U_FAILURE(status))
        gem_raise(GEM_ERROR, "ICU cannot split text into words: error %d", (int)status);

    for (int32_t from = 0, to; (to = icu->ubrk_next(tools->breaks)) != UBRK_DONE; from = to) {
        int32_t kind = icu->ubrk_getRuleStatus(tools->breaks);
        if (kind >= UBRK_WORD_NONE_LIMIT &&
            !visit_word(splitting, (struct word){.start = start + (size_t)from,
                                                 .end = start + (size_t)to,
                                                 .is_ideographic = kind >= UBRK_WORD_KANA}))
            return false;
    }
    return true;
}

static bool is_digit(uint8_t byte)
{
    return byte >= '0' && byte <= '9';
}

static bool may_be_letter(uint8_t byte)
{
    return byte >= 0x80 || ((byte | 0x20) >= 'a' && (byte | 0x20) <= 'z');
}

/* The size of what parts two runs at that place, or 0. As in ICU, "don't" and "3.14" are whole. */
static size_t gap_at(const struct splitting *splitting, size_t at)
{
    const uint8_t *text = splitting->text.data;
    size_t left = splitting->text.size - at;

    if (splitting->elides && left >= 3 && memcmp(text + at, "’", 3) == 0)
        return 3;
    if (may_be_letter(text[at]) || is_digit(text[at]))
        return 0;
    if (at == 0 || left == 1)
        return 1;
    if (text[at] == '\'')
        return splitting->elides || !may_be_letter(text[at - 1]) || !may_be_letter(text[at + 1]);
    return (text[at] != '.' && text[at] != ',') || !is_digit(text[at - 1]) || !is_digit(text[at + 1]);
}

bool words_visit(struct language language, struct slice text, word_visitor *visit, void *data)
{
    struct splitting splitting = {text, language.elides, own_tools(), NULL, NULL, visit, data};

    if (language.stemmer >= 0) {
        struct sb_stemmer **stemmer = &splitting.tools->stemmers[language.stemmer];
        splitting.library = stemmer_library();
        if (*stemmer == NULL)
            *stemmer = must(splitting.library->sb_stemmer_new(
                splitting.library->sb_stemmer_list()[language.stemmer], NULL));
        splitting.stemmer = *stemmer;
    }
    for (size_t at = 0; at < text.size;) {
        size_t start = at;
        size_t limit = at + text_cut((struct slice){text.data + at, text.size - at}, RUN_LIMIT).size;
        size_t gap = 0;
        uint8_t all = 0;
        while (at < limit && (gap = gap_at(&splitting, at)) == 0)
            all |= text.data[at++];
        if (at > start && !(all < 0x80 ? visit_word(&splitting, (struct word){.start = start, .end = at})
                                       : split_by_icu(&splitting, start, at)))
            return false;
        at += gap;
    }
    return true;
}
