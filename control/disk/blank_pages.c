/* Keeps a bit for each blank page, and one for each page allocated or freed since the last checkpoint. */
#include "control/disk/blank_pages.h"

#include "control/base/text.h"
#include "db/core/log.h"

enum {
    TREE_COUNT = COUNT_OF(((const char *[]){TREE_FILES})),
    FILE_LIMIT = 64 /* Berkeley DB numbers its open files from 0 */
};

struct tree_blanks {
    struct buffer blank;
    struct buffer named;
    bool shrunk;
    uint64_t read;     /* pages */
    uint64_t expected; /* pages, according to the file's first page */
};

struct blank_pages {
    uint64_t checkpoint;
    uint64_t last_explanation; /* the place of the last record that may explain a blank page */
    struct {
        bool known;
        uint64_t tree;
    } files[FILE_LIMIT];
    struct tree_blanks trees[TREE_COUNT];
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

struct blank_pages *blank_pages_new(TALLOC_CTX *owner, int folder, struct log_piece *piece)
{
    struct blank_pages *blanks = must(talloc_zero(owner, struct blank_pages));
    uint32_t first, last;

    for (size_t i = 0; i < COUNT_OF(blanks->trees); i++)
        blanks->trees[i].blank.owner = blanks->trees[i].named.owner = blanks;
    log_span(folder, &first, &last);
    for (; last > 0 && last >= first && blanks->checkpoint == 0 && log_read(folder, last, 0, piece); last--) {
        for (size_t at = 0; at < piece->bytes.size;) {
            struct log_record record = log_step(buffer_slice(&piece->bytes), &at);
            if (record.kind == LOG_CHECKPOINT)
                blanks->checkpoint = record.subject;
        }
    }
    return blanks;
}

uint32_t blank_pages_first_log(const struct blank_pages *blanks)
{
    return blanks->checkpoint != 0 ? (uint32_t)(blanks->checkpoint >> 32) : 1;
}

void blank_pages_note_page(struct blank_pages *blanks, size_t tree, const uint8_t *page,
                           enum page_state state)
{
    struct tree_blanks *of = &blanks->trees[tree];

    if (of->read == 0 && state == PAGE_SOUND)
        of->expected = page_count(page);
    if (state == PAGE_BLANK)
        set_bit(&of->blank, of->read);
    of->read++;
}

/* A record that comes before the log has named its file might be about any tree. */
static void note_change(struct blank_pages *blanks, struct log_record record)
{
    bool known = record.file < FILE_LIMIT && blanks->files[record.file].known;

    for (size_t tree = 0; tree < TREE_COUNT; tree++) {
        if (known && blanks->files[record.file].tree != tree)
            continue;
        if (record.kind == LOG_PAGE && record.subject / 8 < BUFFER_LIMIT / 2)
            set_bit(&blanks->trees[tree].named, record.subject);
        blanks->trees[tree].shrunk |= record.kind == LOG_SHRINKING;
    }
}

void blank_pages_note_log(struct blank_pages *blanks, uint32_t number, struct slice records)
{
    for (size_t at = 0; at < records.size;) {
        uint64_t place = log_place(number, at);
        struct log_record record = log_step(records, &at);
        if (record.kind == LOG_OPENING && record.file < FILE_LIMIT) {
            blanks->files[record.file].known = true;
            blanks->files[record.file].tree = record.subject;
        } else if (place >= blanks->checkpoint && (record.kind == LOG_PAGE || record.kind == LOG_SHRINKING)) {
            blanks->last_explanation = place;
            note_change(blanks, record);
        }
    }
}

bool blank_pages_among(const struct blank_pages *blanks, size_t tree, uint64_t first, uint64_t count)
{
    const struct tree_blanks *of = &blanks->trees[tree];

    for (uint64_t page = first; page < first + count; page++) {
        if (page >= of->read || has_bit(&of->blank, page))
            return true;
    }
    return false;
}

bool blank_pages_should_be_written(const struct blank_pages *blanks, const struct blank_pages *later)
{
    return later->checkpoint >= blanks->last_explanation;
}

static bool is_lost(const struct tree_blanks *of, uint64_t page)
{
    return (page < of->read ? has_bit(&of->blank, page) : !of->shrunk) && !has_bit(&of->named, page);
}

bool blank_pages_next(const struct blank_pages *blanks, size_t tree, struct blank_run *run)
{
    const struct tree_blanks *of = &blanks->trees[tree];

    for (run->first = run->end; run->first < of->expected && !is_lost(of, run->first);)
        run->first++;
    run->cut_off = run->first >= of->read;
    run->end = run->cut_off ? of->expected : run->first + 1;
    while (run->end < of->read && is_lost(of, run->end))
        run->end++;
    return run->first < of->expected;
}
