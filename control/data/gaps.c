/* Keeps a bit for each blank page, and one for each page number that the log has lately named. */
#include "control/data/gaps.h"

#include "control/text.h"
#include "db/core/log.h"

struct tree_gaps {
    struct buffer blank;
    uint64_t read;     /* pages */
    uint64_t expected; /* by its first page */
};

struct gaps {
    uint64_t checkpoint;
    struct buffer named; /* in any tree: at worst, that hides damage until the next checkpoint */
    bool shrunk;
    struct tree_gaps trees[COUNT_OF(((const char *[]){TREE_FILES}))];
};

static void set_bit(struct buffer *bits, uint64_t number)
{
    while (bits->size <= number / 8)
        buffer_add_byte(bits, 0);
    bits->data[number / 8] |= (uint8_t)(1U << number % 8);
}

static bool has_bit(const struct buffer *bits, uint64_t number)
{
    return number / 8 < bits->size && (bits->data[number / 8] >> number % 8 & 1) != 0;
}

struct gaps *gaps_new(TALLOC_CTX *owner, int folder, struct log_piece *piece)
{
    struct gaps *gaps = must(talloc_zero(owner, struct gaps));
    uint32_t first, last;
    uint64_t subject;

    gaps->named.owner = gaps;
    for (size_t i = 0; i < COUNT_OF(gaps->trees); i++)
        gaps->trees[i].blank.owner = gaps;
    log_span(folder, &first, &last);
    for (; last > 0 && last >= first && gaps->checkpoint == 0 && log_read(folder, last, 0, piece); last--) {
        for (size_t at = 0; at < piece->bytes.size;) {
            if (log_step(buffer_slice(&piece->bytes), &at, &subject) == LOG_CHECKPOINT)
                gaps->checkpoint = subject;
        }
    }
    return gaps;
}

uint32_t gaps_first_log(const struct gaps *gaps)
{
    return gaps->checkpoint != 0 ? (uint32_t)(gaps->checkpoint >> 32) : 1;
}

void gaps_note_page(struct gaps *gaps, size_t tree, const uint8_t *page, enum page_state state)
{
    struct tree_gaps *of = &gaps->trees[tree];

    if (of->read == 0 && state == PAGE_SOUND)
        of->expected = page_count(page);
    if (state == PAGE_BLANK)
        set_bit(&of->blank, of->read);
    of->read++;
}

void gaps_note_log(struct gaps *gaps, uint32_t number, struct slice records)
{
    uint64_t subject;

    for (size_t at = 0; at < records.size;) {
        bool recent = log_place(number, at) >= gaps->checkpoint;
        enum log_news news = log_step(records, &at, &subject);
        if (recent && news == LOG_PAGE && subject / 8 < BUFFER_LIMIT / 2)
            set_bit(&gaps->named, subject);
        gaps->shrunk |= recent && news == LOG_SHRINKING;
    }
}

static bool is_lost(const struct gaps *gaps, const struct tree_gaps *of, uint64_t page)
{
    return (page < of->read ? has_bit(&of->blank, page) : !gaps->shrunk) && !has_bit(&gaps->named, page);
}

bool gaps_next(const struct gaps *gaps, size_t tree, struct gap *gap)
{
    const struct tree_gaps *of = &gaps->trees[tree];

    for (gap->first = gap->end; gap->first < of->expected && !is_lost(gaps, of, gap->first);)
        gap->first++;
    gap->cut_off = gap->first >= of->read;
    gap->end = gap->cut_off ? of->expected : gap->first + 1;
    while (gap->end < of->read && is_lost(gaps, of, gap->end))
        gap->end++;
    return gap->first < of->expected;
}
