/* Folds case and accents. Unicode never changes how an assigned character folds, so stored keys stay right.
 */
#include "db/text/fold.h"

#include "db/text/libraries.h"

enum {
    GROWTH = 3,                    /* the most that folding case multiplies the bytes by */
    UNIT_LIMIT = 18 * FOLDED_LIMIT /* a compatibility form may stand for 18 characters */
};

/* False, with nothing of use written, unless the text is ASCII. */
static bool fold_ascii(uint8_t *folded, struct slice text)
{
    uint8_t all = 0;

    for (size_t i = 0; i < text.size; i++) {
        uint8_t byte = text.data[i];
        all |= byte;
        folded[i] = byte >= 'A' && byte <= 'Z' ? byte - 'A' + 'a' : byte;
    }
    return all < 0x80;
}

void fold_case(struct buffer *folded, struct slice text)
{
    UErrorCode status = U_ZERO_ERROR;
    size_t room = GROWTH * text.size;

    if (fold_ascii(buffer_reserve(folded, room), text)) {
        folded->size += text.size;
        return;
    }

    const struct icu *icu = icu_library();
    folded->size +=
        (size_t)icu->ucasemap_utf8FoldCase(icu->case_map, (char *)folded->data + folded->size, (int32_t)room,
                                           (const char *)text.data, (int32_t)text.size, &status);
}

/* UTF-16, which ICU's normalizers need. */
struct units {
    int32_t count;
    UChar at[UNIT_LIMIT];
};

static void units_read(struct units *units, struct slice text)
{
    UErrorCode status = U_ZERO_ERROR;

    icu_library()->u_strFromUTF8WithSub(units->at, UNIT_LIMIT, &units->count, (const char *)text.data,
                                        (int32_t)text.size, 0xfffd, NULL, &status);
    units->count = U_SUCCESS(status) ? units->count : 0;
}

static void normalize(const UNormalizer2 *normalizer, const struct units *from, struct units *to)
{
    UErrorCode status = U_ZERO_ERROR;

    to->count =
        icu_library()->unorm2_normalize(normalizer, from->at, from->count, to->at, UNIT_LIMIT, &status);
    to->count = U_SUCCESS(status) ? to->count : 0;
}

struct slice text_cut(struct slice text, size_t limit)
{
    size_t size = limit;

    if (text.size <= limit)
        return text;
    while (size > 0 && limit - size < 3 && (text.data[size] & 0xc0) == 0x80)
        size--;
    return (struct slice){text.data, size};
}

static struct slice units_write(const struct units *units, struct folded *room)
{
    UErrorCode status = U_ZERO_ERROR;
    char text[3 * (FOLDED_LIMIT + 1)];
    int32_t size = 0;

    icu_library()->u_strToUTF8WithSub(text, sizeof text, &size, units->at,
                                      units->count <= FOLDED_LIMIT ? units->count : FOLDED_LIMIT + 1, 0xfffd,
                                      NULL, &status);

    struct slice cut = text_cut((struct slice){(const uint8_t *)text, (size_t)size}, FOLDED_LIMIT);
    return (struct slice){memcpy(room->bytes, cut.data, cut.size), cut.size};
}

struct slice fold_word(struct folded *room, struct slice word)
{
    struct units given;
    struct units folded;
    int32_t kept = 0;

    word = text_cut(word, FOLDED_LIMIT);
    if (fold_ascii(room->bytes, word))
        return (struct slice){room->bytes, word.size};
    units_read(&given, word);
    normalize(icu_library()->folder, &given, &folded);
    for (int32_t i = 0; i < folded.count; i++) {
        UChar unit = folded.at[i];
        if (unit > ' ')
            folded.at[kept++] = unit == u'‘' || unit == u'’' || unit == u'ʼ' ? '\'' : unit;
    }
    folded.count = kept;
    return units_write(&folded, room);
}

/* The marks of most scripts are vowels, or make other letters, as those of Cyrillic й and ї do. */
static bool is_accent(UChar mark, UChar letter)
{
    bool is_cyrillic = letter >= 0x400 && letter < 0x530;

    if (mark >= 0x300 && mark < 0x370)
        return !is_cyrillic || mark <= 0x301 || (letter == u'е' && mark == 0x308);
    /* Hebrew's and Arabic's points, which most text leaves out. */
    return mark >= 0x590 && mark < 0x700 && icu_library()->u_charType(mark) == U_NON_SPACING_MARK;
}

/* Unicode does not decompose these. */
static const struct {
    UChar letter;
    char plain[3];
} plain_letters[] = {{u'æ', "ae"}, {u'ð', "d"}, {u'ø', "o"}, {u'đ', "d"},
                     {u'ħ', "h"},  {u'ı', "i"}, {u'ł', "l"}, {u'œ', "oe"}};

static void add_plain(struct units *units, UChar letter)
{
    for (size_t i = 0; i < sizeof plain_letters / sizeof *plain_letters; i++) {
        if (plain_letters[i].letter == letter) {
            for (const char *at = plain_letters[i].plain; *at != '\0'; at++)
                units->at[units->count++] = (UChar)*at;
            return;
        }
    }
    units->at[units->count++] = letter;
}

struct slice fold_accents(struct folded *room, struct slice word)
{
    struct units plain;
    struct units other;
    UChar letter = 0;

    word = text_cut(word, FOLDED_LIMIT);
    if (fold_ascii(room->bytes, word))
        return (struct slice){room->bytes, word.size};
    units_read(&plain, word);
    normalize(icu_library()->decomposer, &plain, &other);
    plain.count = 0;
    for (int32_t i = 0; i < other.count; i++) {
        if (!is_accent(other.at[i], letter))
            add_plain(&plain, letter = other.at[i]);
    }
    normalize(icu_library()->composer, &plain, &other);
    return units_write(&other, room);
}
