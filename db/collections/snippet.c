/* Cuts the part of a field that has the most of a search's clauses, and writes it as HTML. */
#include "db/collections/conditions.h"
#include "db/collections/records.h"
#include "db/collections/search_text.h"
#include "db/core/log.h"
#include "db/core/value.h"
#include "db/objects/postings.h"

#define ELLIPSIS "…"

enum {
    SHOWN_WORDS = 30,
    LEADING_WORDS = 6, /* before the first match */
    PIECE_LIMIT = 100, /* bytes that are shown of one word, or of what lies between two */
    RECENT_WORDS = 128 /* enough for an excerpt, and for a phrase that begins in it */
};

_Static_assert(RECENT_WORDS > SHOWN_WORDS + GEM_SEARCH_WORD_LIMIT, "an excerpt is judged before it is lost");

struct seen_word {
    size_t start;
    size_t end;
    uint64_t clauses; /* the last wanted word of each clause whose match begins here */
    bool is_marked;
    bool joins_next; /* they are in one match */
};

/* Each excerpt is judged once no later word can change its marks, so only the recent words are kept. */
struct excerpting {
    const struct search_text *search;
    struct buffer text; /* the field; of a list, its elements with commas between them */
    size_t offset;      /* of the element that is being split */
    uint64_t before;
    struct seen_word recent[RECENT_WORDS];
    size_t count;
    size_t judged; /* how many words have been tried as an excerpt's first */

    struct seen_word best[SHOWN_WORDS];
    size_t best_first;
    size_t best_count;
    int best_worth;
};

static struct seen_word *word_at(struct excerpting *excerpting, size_t index)
{
    return &excerpting->recent[index % RECENT_WORDS];
}

/* Different clauses count most. Of two that are as good, the later wins only if the earlier has a long lead.
 */
static void judge_next(struct excerpting *excerpting)
{
    size_t first = excerpting->judged++;
    size_t count = excerpting->count - first < SHOWN_WORDS ? excerpting->count - first : SHOWN_WORDS;
    uint64_t clauses = 0;
    size_t lead = 0;
    int marked = 0;

    for (size_t i = 0; i < count; i++) {
        clauses |= word_at(excerpting, first + i)->clauses;
        marked += word_at(excerpting, first + i)->is_marked;
        lead += marked == 0;
    }

    int worth = (__builtin_popcountll(clauses) * (SHOWN_WORDS + 1) + marked) * SHOWN_WORDS;
    if (marked > 0)
        worth -= lead > LEADING_WORDS ? (int)(lead - LEADING_WORDS) : 0;
    if (first > 0 && worth <= excerpting->best_worth)
        return;
    for (size_t i = 0; i < count; i++)
        excerpting->best[i] = *word_at(excerpting, first + i);
    excerpting->best_first = first;
    excerpting->best_count = count;
    excerpting->best_worth = worth;
}

static bool see_word(void *data, const struct word *word)
{
    struct excerpting *excerpting = data;
    const struct search_text *search = excerpting->search;
    size_t index = excerpting->count++;

    *word_at(excerpting, index) =
        (struct seen_word){.start = excerpting->offset + word->start, .end = excerpting->offset + word->end};
    excerpting->before = search_text_step(search, excerpting->before, word);
    for (uint64_t ends = excerpting->before & search->lasts; ends != 0; ends &= ends - 1) {
        int last = __builtin_ctzll(ends);
        size_t at = index;
        word_at(excerpting, at)->is_marked = true;
        for (int wanted = last; (search->firsts >> wanted & 1) == 0; wanted--) {
            at--;
            word_at(excerpting, at)->is_marked = word_at(excerpting, at)->joins_next = true;
        }
        word_at(excerpting, at)->clauses |= UINT64_C(1) << last;
    }
    if (excerpting->count - excerpting->judged == RECENT_WORDS)
        judge_next(excerpting);
    return excerpting->count < INDEXED_WORD_LIMIT;
}

static bool see_value(void *data, gem_value value)
{
    struct excerpting *excerpting = data;

    if (value.type != GEM_STRING)
        return false;
    space_require(excerpting->text.size + value.size);
    buffer_add_text(&excerpting->text, excerpting->text.size > 0 ? ", " : "");
    excerpting->offset = excerpting->text.size;
    excerpting->before = 0;
    buffer_add(&excerpting->text, value.bytes, value.size);
    return !words_visit(excerpting->search->language, (struct slice){value.bytes, value.size}, see_word,
                        data);
}

static void write_piece(struct buffer *html, const struct buffer *text, size_t start, size_t end)
{
    static const char *const escapes[] = {
        ['\0'] = " ", ['"'] = "&quot;", ['&'] = "&amp;", ['\''] = "&#39;", ['<'] = "&lt;", ['>'] = "&gt;"};

    if (start == end)
        return;

    struct slice shown = text_cut((struct slice){text->data + start, end - start}, PIECE_LIMIT);
    for (const uint8_t *at = shown.data; at < shown.data + shown.size; at++) {
        if (*at < sizeof escapes / sizeof *escapes && escapes[*at] != NULL)
            buffer_add_text(html, escapes[*at]);
        else
            buffer_add_byte(html, *at);
    }
    buffer_add_text(html, shown.size < end - start ? ELLIPSIS : "");
}

static void write_best(struct buffer *html, const struct excerpting *excerpting)
{
    size_t at = excerpting->best_first > 0 ? excerpting->best[0].start : 0;
    bool is_open = false;

    buffer_add_text(html, excerpting->best_first > 0 ? ELLIPSIS : "");
    for (size_t i = 0; i < excerpting->best_count; i++) {
        const struct seen_word *word = &excerpting->best[i];
        write_piece(html, &excerpting->text, at, word->start);
        buffer_add_text(html, word->is_marked && !is_open ? "<mark>" : "");
        write_piece(html, &excerpting->text, word->start, word->end);
        is_open = word->joins_next && i + 1 < excerpting->best_count;
        buffer_add_text(html, word->is_marked && !is_open ? "</mark>" : "");
        at = word->end;
    }
    if (excerpting->best_first + excerpting->best_count < excerpting->count)
        buffer_add_text(html, ELLIPSIS);
    else
        write_piece(html, &excerpting->text, at, excerpting->text.size);
}

struct snipping {
    TALLOC_CTX *memory;
    gem_object *record;
    const char *field;
    const char *text;
    const char *html;
};

static void snip(void *data)
{
    struct snipping *snipping = data;
    struct transaction *transaction = transaction_for_reading();
    struct found found = find_object(transaction, snipping->record, READ_ASSERTED);
    struct buffer html = {.owner = snipping->memory};
    struct collection collection;

    record_require_alive(&found);
    if (!collection_of_record(&found, &collection))
        gem_raise(GEM_TYPE_ERROR, "a snippet can be made only of a record of a declared collection");

    const struct declared_field *field = field_named(collection.declaration, gem_string(snipping->field));
    if (!field_holds_text(field))
        gem_raise(GEM_USAGE_ERROR, "the field %s of %s holds no text to search", snipping->field,
                  collection.declaration->name);

    struct excerpting *excerpting = must(talloc_zero(snipping->memory, struct excerpting));
    excerpting->search = search_text_read(excerpting, &collection, snipping->text);
    excerpting->text.owner = excerpting;
    any_value_of(transaction, snipping->record, field, see_value, excerpting);
    while (excerpting->judged == 0 || excerpting->judged + SHOWN_WORDS <= excerpting->count)
        judge_next(excerpting);
    write_best(&html, excerpting);
    buffer_add_byte(&html, 0);
    snipping->html = space_copy(html.data, html.size);
}

static void end_snipping(void *data)
{
    talloc_free(((struct snipping *)data)->memory);
}

const char *gem_snippet(gem_object *record, const char *field, const char *text)
{
    struct snipping snipping = {must(talloc_new(NULL)), record, field != NULL ? field : "",
                                text != NULL ? text : "", NULL};

    gem_ensure(snip, end_snipping, &snipping);
    return snipping.html;
}
