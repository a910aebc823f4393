/* Splitting text into words. */
#include <pthread.h>
#include <stdio.h>

#include "db/core/value.h"
#include "db/text/words.h"
#include "tests/support/objects.h"

static struct slice slice_of(const char *text)
{
    return (struct slice){(const uint8_t *)text, strlen(text)};
}

static bool list_word(void *data, const struct word *word)
{
    char *list = data;

    list += strlen(list);
    list += sprintf(list, " %.*s", (int)word->form.size, word->form.data);
    if (slice_compare(word->form, word->stem) != 0)
        sprintf(list, "/%.*s", (int)word->stem.size, word->stem.data);
    return true;
}

static const struct {
    const char *language;
    const char *text;
    const char *words;
} samples[] = {
    {"english", "Green TEAS, running!", " green teas/tea running/run"},
    {"english", "CAFÉ cafe\u0301 ＣＡＦＥ", " cafe cafe cafe"},
    {"english", "don't don’t 'quoted' Ann's", " don't don't quoted/quot ann's/ann"},
    {"none", "running Straße ﬁn Łódź œuf co\u00adop", " running strasse fin lodz oeuf coop"},
    {"none", "ann@example.com snake_case é.g 3.14 1,000 7. x",
     " ann example com snake case e g 3.14 1,000 7 x"},
    {"none", "one—two «три»\u00a0four 🙂", " one two три four"},
    {"none", "ПРИВЕТ ёлка мой за\u0301мок ΟΔΌΣ", " привет елка мой замок οδοσ"},
    {"none", "שָׁלוֹם が", " שלום が"},
    {"none", "私は東京に住む", " 私 は 東京 に 住む"},
    {"none",
     "a\xff"
     "b \xc3",
     " a b"},
    {"russian", "красный красная", " красный/красн красная/красн"},
    {"french", "l'été d’eau chantées", " l ete d eau chantees/chant"},
};

enum {
    SAMPLES = sizeof samples / sizeof *samples
};

static const char *words_of(int sample, char list[static 256])
{
    list[0] = '\0';
    words_visit(language_named(slice_of(samples[sample].language)), slice_of(samples[sample].text), list_word,
                list);
    return list;
}

START_TEST(words_are_split_folded_and_stemmed)
{
    char list[256];

    ck_assert_str_eq(words_of(_i, list), samples[_i].words);
}

static void *split_often(void *wrong)
{
    char list[256];

    for (int i = 0; i < 200 * SAMPLES; i++)
        *(int *)wrong += strcmp(words_of(i % SAMPLES, list), samples[i % SAMPLES].words) != 0;
    return NULL;
}

START_TEST(threads_split_text_at_once)
{
    pthread_t threads[4];
    int wrong[4] = {0};

    for (int i = 0; i < 4; i++)
        ck_assert_int_eq(pthread_create(&threads[i], NULL, split_often, &wrong[i]), 0);
    for (int i = 0; i < 4; i++) {
        pthread_join(threads[i], NULL);
        ck_assert_int_eq(wrong[i], 0);
    }
}

static bool has_loaded(const char *library)
{
    FILE *maps = fopen("/proc/self/maps", "re");
    bool found = false;

    for (char line[1024]; fgets(line, sizeof line, maps) != NULL;)
        found |= strstr(line, library) != NULL;
    fclose(maps);
    return found;
}

START_TEST(the_libraries_are_loaded_only_when_they_are_needed)
{
    struct buffer folded = {.owner = test_context()};
    char list[256];

    test_login(GEM_SNAPSHOT);
    fold_case(&folded, slice_of("Ann@Example.com"));
    ck_assert(!has_loaded("libicu") && !has_loaded("libstemmer"));
    fold_case(&folded, slice_of("É"));
    ck_assert_int_eq(slice_compare(buffer_slice(&folded), slice_of("ann@example.comé")), 0);
    words_of(0, list);
    ck_assert(has_loaded("libicu") && has_loaded("libstemmer"));
}

static bool is_sound(struct slice part)
{
    for (size_t i = 0; i < part.size; i++) {
        if (part.data[i] <= ' ')
            return false;
    }
    return part.size > 0 && part.size <= FOLDED_LIMIT && utf8_valid(part.data, part.size);
}

static bool check_word(void *data, const struct word *word)
{
    size_t *end = data;

    if (word->start < *end || word->end <= word->start || !is_sound(word->form) || !is_sound(word->stem))
        ck_abort_msg("the word from %zu to %zu is not sound", word->start, word->end);
    *end = word->end;
    return true;
}

START_TEST(any_bytes_give_sound_words)
{
    static const char *const pieces[] = {"a",  "É",    "'",    "’",  "1",      ".", " ", "\u0301", "東", "ﷺ",
                                         "한", "\xe2", "\x80", "\1", "\u200d", "ǅ", "𐐀", "ー",     "ก",  "æ"};
    static const char *const languages[] = {"none", "english", "french", "turkish", "arabic", "greek"};
    struct buffer text = {.owner = test_context()};
    uint64_t seed = 17;

    for (int round = 0; round < 3000; round++) {
        uint32_t first = test_random(&seed, 20);
        uint32_t kinds = 1 + test_random(&seed, 20);
        size_t end = 0;
        text.size = 0;
        for (uint32_t left = round % 500 == 0 ? 40000 : test_random(&seed, 150); left > 0; left--)
            buffer_add_text(&text, pieces[(first + test_random(&seed, kinds)) % 20]);
        words_visit(language_named(slice_of(languages[round % 6])), buffer_slice(&text), check_word, &end);
        ck_assert_uint_le(end, text.size);
    }
}

Suite *test_suite(void)
{
    Suite *suite = suite_create("collections/words");
    TCase *tests = test_case(suite, "words");

    tcase_add_loop_test(tests, words_are_split_folded_and_stemmed, 0, SAMPLES);
    tcase_add_test(tests, threads_split_text_at_once);
    tcase_add_test(tests, the_libraries_are_loaded_only_when_they_are_needed);
    tcase_add_test(tests, any_bytes_give_sound_words);
    return suite;
}
