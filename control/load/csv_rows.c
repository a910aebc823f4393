/* Reads CSV with libcsv. Rows are numbered as a spreadsheet shows them, so the header is usually row 1. */
#include <csv.h>
#include <ctype.h>
#include <strings.h>

#include "control/load/check.h"
#include "control/load/columns.h"
#include "control/load/rows.h"
#include "db/core/log.h"

enum {
    COLUMN_LIMIT = 16384 /* as many as a spreadsheet has */
};

struct csv {
    struct load *load;
    struct csv_parser parser;
    struct column *columns[COLUMN_LIMIT];
    size_t column_count; /* up to the last that has a name; 0 until the header has been read */
    int64_t row;
    bool after_return;
    struct buffer text; /* of the row's cells, each followed by a NUL */
    size_t starts[COLUMN_LIMIT + 1];
    size_t count;
};

static gem_value cell_at(const struct csv *csv, size_t i)
{
    return gem_string_sized((const char *)csv->text.data + csv->starts[i],
                            csv->starts[i + 1] - csv->starts[i] - 1);
}

static bool is_empty(const struct csv *csv, size_t i)
{
    gem_value text = cell_at(csv, i);

    return strspn(text.string, " \t") == text.size;
}

static const struct column *column_at(const struct csv *csv, size_t i)
{
    struct column *unnamed;

    if (i < csv->column_count)
        return csv->columns[i];
    unnamed = gem_alloc(sizeof *unnamed);
    unnamed->number = i + 1;
    return unnamed;
}

static void give_up(struct csv *csv, const char *problem)
{
    load_problem(csv->load, csv->row, column_at(csv, csv->count), "%s", problem);
    load_stop_at_problems(csv->load);
}

static void check_size(struct csv *csv, size_t more)
{
    if (csv->text.size + more > ROW_LIMIT)
        give_up(csv, gem_format("a row may have at most %d MB: is a closing quote missing?", ROW_LIMIT_MB));
}

static void take_cell(void *text, size_t size, void *data)
{
    struct csv *csv = data;

    if (csv->count == COLUMN_LIMIT)
        give_up(csv, "there are too many columns");
    check_size(csv, size);
    buffer_add(&csv->text, text, size);
    buffer_add_byte(&csv->text, 0);
    csv->starts[++csv->count] = csv->text.size;
}

static void take_header(struct csv *csv, size_t count)
{
    for (size_t i = 0; i < count; i++)
        csv->columns[i] = is_empty(csv, i)
                              ? must(talloc_memdup(csv->load, column_at(csv, i), sizeof(struct column)))
                              : column_new(csv->load, csv->row, i + 1, cell_at(csv, i));
    csv->column_count = count;
    columns_check(csv->load, csv->row, csv->columns, count);
}

static void take_values(struct csv *csv)
{
    struct cell cells[ALL_FIELDS_LIMIT];
    size_t count = 0;

    if (csv->count < csv->column_count) {
        load_problem(csv->load, csv->row, csv->columns[csv->count], "the row ends after %zu of %zu cells",
                     csv->count, csv->column_count);
        return;
    }
    for (size_t i = 0; i < csv->count; i++) {
        const struct column *column = i < csv->column_count ? csv->columns[i] : NULL;
        if (column != NULL && column->field != NULL) {
            cells[count++] = (struct cell){column, cell_at(csv, i), NULL};
        } else if ((column == NULL || column->name == NULL) && !is_empty(csv, i)) {
            load_problem(csv->load, csv->row, column_at(csv, i),
                         "this column has no name: does a cell before it need quotes?");
            return;
        }
    }
    check_row(csv->load, csv->row, cells, count, FROM_CSV);
}

/* libcsv reports the two characters of CR LF apart. */
static void take_row(int ending, void *data)
{
    struct csv *csv = data;
    size_t filled = csv->count;

    while (filled > 0 && is_empty(csv, filled - 1))
        filled--;
    if (filled > 0 && csv->column_count == 0)
        take_header(csv, filled);
    else if (filled > 0)
        take_values(csv);
    csv->row += csv->count > 0 || ending != '\n' || !csv->after_return;
    csv->after_return = ending == '\r';
    csv->count = csv->text.size = 0;
}

/* Takes a first line such as sep=; which Excel obeys. Returns its character, or 0. */
static char take_sep_line(struct input *input)
{
    size_t quoted = *input->at == '"';
    char *end = input->at + strlen("sep=;") + 2 * quoted;

    if (end >= input->end || strncasecmp(input->at + quoted, "sep=", 4) != 0 ||
        (*end != '\r' && *end != '\n'))
        return 0;
    input->at = end + 1 + (end + 1 < input->end && end[0] == '\r' && end[1] == '\n');
    return *(end - 1 - quoted);
}

/* The commonest separator in the header. In *padded, whether a space follows each, as people type them. */
static char find_separator(const struct input *input, bool *padded)
{
    static const char separators[] = ",;\t|";
    size_t counts[sizeof separators] = {0};
    size_t spaced[sizeof separators] = {0};
    bool quoted = false;
    bool begun = false;
    size_t best = 0;

    for (const char *at = input->at; at < input->end && (quoted || !begun || (*at != '\r' && *at != '\n'));
         at++) {
        const char *separator = quoted ? NULL : memchr(separators, *at, sizeof separators - 1);
        quoted ^= *at == '"';
        begun |= separator == NULL && !isspace((unsigned char)*at);
        if (separator != NULL) {
            counts[separator - separators]++;
            spaced[separator - separators] += at + 1 < input->end && at[1] == ' ';
        }
    }
    for (size_t i = 1; i < strlen(separators); i++)
        best = counts[i] > counts[best] ? i : best;
    *padded = counts[best] > 0 && spaced[best] == counts[best];
    return separators[best];
}

static int is_padding(unsigned char character)
{
    return character == ' ';
}

static int is_never_padding(unsigned char character)
{
    (void)character;
    return false;
}

static int free_parser(struct csv *csv)
{
    csv_free(&csv->parser);
    return 0;
}

void read_csv(struct load *load, struct input *input)
{
    struct csv *csv = must(talloc_zero(load, struct csv));
    char named = take_sep_line(input);
    bool padded;
    char separator = find_separator(input, &padded);

    csv->load = load;
    csv->text.owner = csv;
    csv->row = 1;
    csv_init(&csv->parser, CSV_STRICT | CSV_STRICT_FINI | CSV_REPALL_NL);
    talloc_set_destructor(csv, free_parser);
    csv_set_delim(&csv->parser, (unsigned char)(named != 0 ? named : separator));
    csv_set_space_func(&csv->parser, padded ? is_padding : is_never_padding);
    csv_set_blk_size(&csv->parser, INPUT_SIZE);
    load->marks.expects_comma = csv_get_delim(&csv->parser) == ';';
    do {
        size_t size = (size_t)(input->end - input->at);
        if (csv_parse(&csv->parser, input->at, size, take_cell, take_row, csv) != size)
            give_up(csv,
                    csv_error(&csv->parser) != CSV_EPARSE ? csv_strerror(csv_error(&csv->parser))
                    : csv->column_count == 0 && memchr(input->at, 0, size) != NULL
                        ? NOT_UTF8
                        : "a quote is out of place: put the whole cell in quotes, and double those in it");
        check_size(csv, csv->parser.entry_pos);
    } while (input_fill(input));
    if (csv_fini(&csv->parser, take_cell, take_row, csv) != 0)
        give_up(csv, "the file ends before this cell's closing quote");
    if (csv->column_count == 0)
        gem_raise(GEM_ERROR, "%s is empty", load->file);
}
