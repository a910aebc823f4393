/* Masks each word of a text that is not known to be harmless, and the punctuation around it. */
#include "db/log/redaction.h"

#include "db/log/vocabulary.h"

#define PUNCTUATION " \n\t:;,.'\"()[]{}<>=/-_#%?!"
#define SEPARATORS " \"'{}"

enum {
    SHORTEST_JUDGED_WORD = 3,
    SMALL_NUMBER_DIGITS = 3,
    LINE_NUMBER_DIGITS = 5,
    LONGEST_PUNCTUATION = 8,
    CREDENTIAL_SEARCHED = 256 /* bytes searched of each credential, since a client chooses its size */
};

enum judgement {
    UNKNOWN,
    TOO_SHORT, /* too short to be told from a piece of a credential, so it stays only beside a known word */
    KNOWN
};

struct output {
    char *room;
    size_t room_size;
    size_t size;
    bool masked; /* it ends with MASK */
    bool cut;
};

static uint8_t fold(uint8_t byte)
{
    return byte >= 'A' && byte <= 'Z' ? byte + ' ' : byte;
}

/* In either case, forwards or backwards. */
static bool is_part_of(struct slice credential, struct slice word)
{
    for (size_t at = 0; at + word.size <= credential.size && at < CREDENTIAL_SEARCHED; at++) {
        bool forwards = true;
        bool backwards = true;
        for (size_t i = 0; i < word.size && (forwards || backwards); i++) {
            forwards &= fold(credential.data[at + i]) == fold(word.data[i]);
            backwards &= fold(credential.data[at + i]) == fold(word.data[word.size - 1 - i]);
        }
        if (forwards || backwards)
            return true;
    }
    return false;
}

static bool is_in_credential(const struct secrets *secrets, struct slice word)
{
    for (size_t i = 0; i < secrets->credential_count; i++) {
        if (is_part_of(secrets->credentials[i], word))
            return true;
    }
    return false;
}

bool resembles_credential(const struct secrets *secrets, struct slice text)
{
    for (size_t at = 0; at + REVEALING_SIZE <= text.size && at < CREDENTIAL_SEARCHED; at++) {
        if (is_in_credential(secrets, (struct slice){text.data + at, REVEALING_SIZE}))
            return true;
    }
    return false;
}

/* -1 unless it is a number of at most that many digits. */
static int number_of(struct slice word, size_t digits)
{
    int number = 0;

    for (size_t at = 0; at < word.size; at++) {
        if (at == digits || word.data[at] < '0' || word.data[at] > '9')
            return -1;
        number = 10 * number + (word.data[at] - '0');
    }
    return word.size > 0 ? number : -1;
}

bool is_harmless_number(struct slice digits, struct slice credential)
{
    int number = number_of(digits, SMALL_NUMBER_DIGITS);

    return number >= 0 && (digits.size < SMALL_NUMBER_DIGITS || !is_part_of(credential, digits)) &&
           (number > UINT8_MAX || credential.size == 0 ||
            memchr(credential.data, number, credential.size) == NULL);
}

static bool is_small_number(const struct secrets *secrets, struct slice word)
{
    bool harmless = number_of(word, SMALL_NUMBER_DIGITS) >= 0;

    for (size_t i = 0; i < secrets->credential_count; i++)
        harmless &= is_harmless_number(word, secrets->credentials[i]);
    return harmless;
}

static bool is_line_number(const char *text, struct slice word)
{
    const char *at = (const char *)word.data;
    size_t size = strlen(".lua:");

    return (size_t)(at - text) >= size && memcmp(at - size, ".lua:", size) == 0 &&
           number_of(word, LINE_NUMBER_DIGITS) >= 0;
}

static bool is_public(const struct secrets *secrets, struct slice word)
{
    for (struct slice rest = {secrets->public, secrets->public_size}; rest.size > 0;) {
        struct slice each = word_take(&rest);
        if (each.size == word.size && memcmp(each.data, word.data, word.size) == 0)
            return true;
    }
    return false;
}

static enum judgement judge(const struct secrets *secrets, const char *text, struct slice word)
{
    if (word.size == 0)
        return UNKNOWN;
    if (is_line_number(text, word))
        return KNOWN;
    if (is_small_number(secrets, word))
        return TOO_SHORT;
    if (!vocabulary_has(word) && !is_public(secrets, word))
        return UNKNOWN;
    if (word.size < SHORTEST_JUDGED_WORD)
        return TOO_SHORT;
    return is_in_credential(secrets, word) ? UNKNOWN : KNOWN;
}

static void put(struct output *output, const void *bytes, size_t size)
{
    output->cut |= output->size + size >= output->room_size;
    if (output->cut || size == 0)
        return;
    memcpy(output->room + output->size, bytes, size);
    output->size += size;
    output->masked = false;
}

static void put_mask(struct output *output)
{
    if (!output->masked)
        put(output, MASK, strlen(MASK));
    output->masked = true;
}

/* Punctuation next to a masked word may be part of the credential, so it is dropped, up to a separator. */
static void put_punctuation(struct output *output, const char *from, const char *to, bool after_kept,
                            bool before_kept)
{
    if (!after_kept && !before_kept)
        return;
    while (!after_kept && from < to && strchr(SEPARATORS, *from) == NULL)
        from++;
    while (!before_kept && from < to && strchr(SEPARATORS, to[-1]) == NULL)
        to--;
    if (to - from <= LONGEST_PUNCTUATION && strspn(from, PUNCTUATION) >= (size_t)(to - from))
        put(output, from, (size_t)(to - from));
    else
        put_mask(output);
}

bool redact(const struct secrets *secrets, const char *text, char *room, size_t room_size)
{
    struct output output = {.room = room, .room_size = room_size};
    struct slice rest = {(const uint8_t *)text, strlen(text)};
    struct slice word = word_take(&rest);
    enum judgement before = UNKNOWN;
    enum judgement now = judge(secrets, text, word);
    const char *gap = text;
    bool after_kept = true;

    /* A variable that is one small number. */
    if (word.size == strlen(text) - (text[0] == '-') && is_small_number(secrets, word))
        now = KNOWN;
    /* A text with no words is masked whole, as it may be a password made of punctuation. */
    if (word.size == 0 && strlen(text) > strlen("{}")) {
        put_mask(&output);
        gap += strlen(text);
    }
    while (word.size > 0) {
        struct slice next = word_take(&rest);
        enum judgement after = judge(secrets, text, next);
        bool kept = now == KNOWN || (now == TOO_SHORT && (before == KNOWN || after == KNOWN));

        put_punctuation(&output, gap, (const char *)word.data, after_kept, kept);
        if (kept)
            put(&output, word.data, word.size);
        else
            put_mask(&output);
        gap = (const char *)word.data + word.size;
        after_kept = kept;
        word = next;
        before = now;
        now = after;
    }
    put_punctuation(&output, gap, gap + strlen(gap), after_kept, true);
    room[output.size] = '\0';
    return !output.cut;
}
