/* Keeps a bit for each blank page, and one for each page number that the log has lately named. */
#include "control/disk/blank_pages.h"

#include "control/base/text.h"
#include "db/core/log.h"

enum {
    TREE_COUNT = COUNT_OF(((const char *[]){TREE_FILES})),
    FILE_LIMIT = 64 /* Berkeley DB numbers its open files from 0 */
};

struct tree_gaps {
    struct buffer blank;
    struct buffer named;
    bool shrunk;
    uint64_t read;     /* pages */
    uint64_t expected; /* by its first page */
};

struct gaps {
    uint64_t checkpoint;
    uint64_t last_excuse; /* the place of the last record that may explain a gap */
    struct {
        bool known;
        uint64_t tree;
    } files[FILE_LIMIT];
    struct tree_gaps trees[TREE_COUNT];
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

    for (size_t i = 0; i < COUNT_OF(gaps->trees); i++)
        gaps->trees[i].blank.owner = gaps->trees[i].named.owner = gaps;
    log_span(folder, &first, &last);
    for (; last > 0 && last >= first && gaps->checkpoint == 0 && log_read(folder, last, 0, piece); last--) {
        for (size_t at = 0; at < piece->bytes.size;) {
            struct log_record record = log_step(buffer_slice(&piece->bytes), &at);
            if (record.news == LOG_CHECKPOINT)
                gaps->checkpoint = record.subject;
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

/* A record that comes before the log has named its file might be about any tree. */
static void note_change(struct gaps *gaps, struct log_record record)
{
    bool known = record.file < FILE_LIMIT && gaps->files[record.file].known;

    for (size_t tree = 0; tree < TREE_COUNT; tree++) {
        if (known && gaps->files[record.file].tree != tree)
            continue;
        if (record.news == LOG_PAGE && record.subject / 8 < BUFFER_LIMIT / 2)
            set_bit(&gaps->trees[tree].named, record.subject);
        gaps->trees[tree].shrunk |= record.news == LOG_SHRINKING;
    }
}

void gaps_note_log(struct gaps *gaps, uint32_t number, struct slice records)
{
    for (size_t at = 0; at < records.size;) {
        uint64_t place = log_place(number, at);
        struct log_record record = log_step(records, &at);
        if (record.news == LOG_OPENING && record.file < FILE_LIMIT) {
            gaps->files[record.file].known = true;
            gaps->files[record.file].tree = record.subject;
        } else if (place >= gaps->checkpoint && (record.news == LOG_PAGE || record.news == LOG_SHRINKING)) {
            gaps->last_excuse = place;
            note_change(gaps, record);
        }
    }
}

bool gaps_among(const struct gaps *gaps, size_t tree, uint64_t first, uint64_t count)
{
    const struct tree_gaps *of = &gaps->trees[tree];

    for (uint64_t page = first; page < first + count; page++) {
        if (page >= of->read || has_bit(&of->blank, page))
            return true;
    }
    return false;
}

bool gaps_are_due(const struct gaps *gaps, const struct gaps *later)
{
    return later->checkpoint >= gaps->last_excuse;
}

static bool is_lost(const struct tree_gaps *of, uint64_t page)
{
    return (page < of->read ? has_bit(&of->blank, page) : !of->shrunk) && !has_bit(&of->named, page);
}

bool gaps_next(const struct gaps *gaps, size_t tree, struct gap *gap)
{
    const struct tree_gaps *of = &gaps->trees[tree];

    for (gap->first = gap->end; gap->first < of->expected && !is_lost(of, gap->first);)
        gap->first++;
    gap->cut_off = gap->first >= of->read;
    gap->end = gap->cut_off ? of->expected : gap->first + 1;
    while (gap->end < of->read && is_lost(of, gap->end))
        gap->end++;
    return gap->first < of->expected;
}
