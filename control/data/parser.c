/* Reads an export's first and last lines, and hands each other line to its parser. See docs/export.md. */
#include "control/data/parser.h"

#include <inttypes.h>

#include "control/data/notation.h"
#include "control/data/parser_state.h"
#include "db/core/log.h"
#include "db/core/value.h"

/* The largest record, with every byte of it escaped. */
#define LINE_LIMIT (6 * RECORD_LIMIT + FIRST_LINE_LIMIT)

enum {
    FIRST_LINE_LIMIT = 4096,
    LIST_MEMORY = 1 << 20
};

static void parse_end_line(struct parser *parser)
{
    int64_t lines = parser_take_at_least(parser, "lines", 0);
    uint64_t highest = notation_read_id(parser_required(parser, "highest_id"), "highest_id");

    if (!json_is_true(parser_required(parser, "end")))
        REFUSE("\"end\" must be true");
    if (lines != parser->parsed->lines->count)
        gem_raise_hint(GEM_TYPE_ERROR, "if you have edited the file, correct \"lines\"",
                       "the export had %" PRId64 " lines, but there are %" PRId64, lines,
                       parser->parsed->lines->count);
    parser_put_sum(parser, key_of(ID_HIGHEST),
                   (int64_t)(highest > parser->highest ? highest : parser->highest));
    if (parser->last_entry > 0) {
        parser_add(parser, gem_int(parser->last_entry));
        parser_add(parser, gem_int(0)); /* no spool has been read */
        parser_add(parser, gem_int(0));
        parser_put(parser, (struct key){ID_LOG, (const uint8_t[]){LOG_PROGRESS_TAG}, 1});
    }
}

/* False after the last. */
static bool read_line(struct parser *parser)
{
    static const struct {
        const char *member;
        void (*read)(struct parser *parser);
    } sorts[] = {{"in", parse_element_line},          {"id", parse_object_line},
                 {"migration", parse_migration_line}, {"reply", parse_reply_line},
                 {"entry", parse_entry_line},         {"last_entry", parse_last_entry_line},
                 {"fence", parse_fence_line},         {"end", parse_end_line}};
    struct lines *lines = parser->parsed->lines;

    if (!lines_next(lines, LINE_LIMIT))
        REFUSE("the file is cut short: an export's last line has \"end\"");
    for (size_t i = 0; i < sizeof sorts / sizeof *sorts; i++) {
        if (json_object_get(lines->object, sorts[i].member) == NULL)
            continue;
        if (sorts[i].read != parse_element_line)
            parser_end_collection(parser);
        sorts[i].read(parser);
        parser_refuse_other_members(parser);
        return sorts[i].read != parse_end_line;
    }
    REFUSE("it has none of \"id\", \"in\", \"migration\", \"fence\", \"reply\", \"entry\", \"last_entry\" "
           "and \"end\"");
}

static void read_first(void *data)
{
    struct parser *parser = data;

    if (!lines_next(parser->parsed->lines, FIRST_LINE_LIMIT))
        REFUSE("it is empty");
    if (!gem_equal(parser_take(parser, "format", ANY_TYPE), gem_string(EXPORT_FORMAT)))
        REFUSE("\"format\" is not \"" EXPORT_FORMAT "\"");
}

static void read_heading(struct parser *parser)
{
    const gem_exception *exception = gem_guard(read_first, NULL, parser);

    if (exception != NULL)
        REFUSE("this is not a gempool export, or it is compressed: %s", gem_exception_message(exception));

    int64_t version = parser_take_at_least(parser, "version", 1);
    if (version > EXPORT_VERSION)
        REFUSE("the export has version %" PRId64 ", and this gempool reads up to %d: install a newer gempool",
               version, EXPORT_VERSION);
    parser_refuse_other_members(parser);
}

static void check_forward_references(struct parser *parser)
{
    for (uint64_t i = 0; i < numbers_count(parser->forward_references); i += 2) {
        uint64_t id = numbers_at(parser->forward_references, i);
        if (!marks_have(parser->defined, id)) {
            parser->parsed->lines->number = (int64_t)numbers_at(parser->forward_references, i + 1);
            REFUSE("it refers to object %" PRIu64 ", which no line has", id);
        }
    }
}

static int free_parser(struct parser *parser)
{
    json_decref(parser->slots);
    return 0;
}

void parse_export(TALLOC_CTX *owner, FILE *input, const char *folder, struct sink sink, struct parsed *parsed)
{
    struct parser *parser = must(talloc(owner, struct parser));

    *parsed =
        (struct parsed){.lines = lines_new(owner, input), .indexes = numbers_new(owner, folder, LIST_MEMORY)};
    *parser = (struct parser){.sink = sink,
                              .parsed = parsed,
                              .defined = marks_new(parser, folder, MARKS_MEMORY),
                              .forward_references = numbers_new(parser, folder, LIST_MEMORY),
                              .record.owner = parser,
                              .bytes.owner = parser,
                              .slots = must(json_object())};
    talloc_set_destructor(parser, free_parser);
    read_heading(parser);
    while (read_line(parser)) {
    }
    if (lines_next(parsed->lines, LINE_LIMIT))
        REFUSE("there is more after the export's last line");
    check_forward_references(parser);
    talloc_free(parser);
}
