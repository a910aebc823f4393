/* What a file can say that a form cannot. The field itself converts the rest, and checks all. */
#include "control/load/cells.h"

#include <ctype.h>
#include <math.h>
#include <sodium.h>
#include <stdio.h>
#include <stdlib.h>

#include "control/base/text.h"
#include "control/load/notation.h"
#include "db/collections/csv.h"
#include "db/core/log.h"
#include "db/core/number_text.h"
#include "db/core/value.h"

#define SAY_DECIMAL "is ambiguous: say which is the decimal mark, with --decimal point or --decimal comma"

struct conversion {
    struct load *load;
    int64_t row;
    const struct column *column;
    enum cell_source source;
    struct entry entry;
    char room[2][NOTATION_SIZE];
};

static bool refuse(const struct conversion *cell, const char *problem)
{
    load_problem(cell->load, cell->row, cell->column, "%s %s", excerpt(cell->entry.value), problem);
    return false;
}

static bool has_any(gem_value text, const char *characters)
{
    for (const char *each = characters; *each != '\0'; each++) {
        if (memchr(text.string, *each, text.size) != NULL)
            return true;
    }
    return false;
}

static bool convert_number(struct conversion *cell)
{
    struct decimal_marks *marks = &cell->load->marks;
    const char *mark = load_option(cell->load, "decimal");
    bool is_integer = cell->column->field->type == FIELD_INTEGER;
    gem_value text = text_trimmed(cell->entry.value);
    bool as_point = !text_equal(mark, "comma") && number_respell(text, '.', cell->room[0]);
    bool as_comma = !text_equal(mark, "point") && number_respell(text, ',', cell->room[1]);

    if (!as_point && !as_comma)
        return mark == NULL || !has_any(text, ".,") ||
               refuse(cell, gem_format("is no number with a decimal %s", mark));
    if (is_integer && has_any(text, "eE"))
        return refuse(cell, "may have been rounded by a spreadsheet: write all its digits");
    if (as_point && as_comma && strcmp(cell->room[0], cell->room[1]) != 0) {
        if (is_integer || has_any(text, ","))
            return refuse(cell, SAY_DECIMAL);
        if (marks->doubt == NULL)
            marks->doubt = text_format(cell->load, "%s: %s " SAY_DECIMAL,
                                       load_place(cell->load, cell->row, cell->column), excerpt(text));
    }
    marks->point |= !as_comma;
    marks->comma |= !as_point;
    cell->entry.value = gem_string(cell->room[!as_point]);
    return true;
}

void cells_finish(struct load *load)
{
    const struct decimal_marks *marks = &load->marks;

    if (marks->doubt != NULL && (marks->comma || (marks->expects_comma && !marks->point))) {
        fprintf(stderr, "%s\n", marks->doubt);
        load->problems++;
    }
}

static bool convert_time(struct conversion *cell)
{
    const char *order = load_option(cell->load, "dates");
    gem_value text = text_trimmed(cell->entry.value);
    gem_value seconds;

    /* Fewer digits may be a spreadsheet's count of days, or 20250403. */
    if (time_read(text, &seconds) || ((text.size == 9 || text.size == 10) && integer_read(text, &seconds))) {
        cell->entry.value = seconds;
        return true;
    }

    bool as_mdy = !text_equal(order, "dmy") && date_respell(text, false, cell->room[0]);
    bool as_dmy = !text_equal(order, "mdy") && date_respell(text, true, cell->room[1]);
    if (as_mdy && as_dmy && strcmp(cell->room[0], cell->room[1]) != 0)
        return refuse(
            cell, "is ambiguous: say whether the day or the month is first, with --dates dmy or --dates mdy");
    if (as_mdy || as_dmy)
        cell->entry.value = gem_string(cell->room[!as_mdy]);
    return true;
}

/* A column of ids that has gaps may have been kept as doubles, and written as 7.0. */
static void drop_empty_fraction(struct conversion *cell)
{
    gem_value text = text_trimmed(cell->entry.value);
    size_t digits = strspn(text.string, "0123456789");

    if (cell->source == FROM_CSV && digits > 0 && text.size == digits + 2 &&
        text_starts(text.string + digits, ".0"))
        cell->entry.value = gem_string_sized(text.string, digits);
}

/* Text such as "007" stays text. */
static bool convert_id(struct conversion *cell)
{
    gem_value text = text_trimmed(cell->entry.value);
    gem_value number;

    if (integer_read(text, &number) &&
        gem_equal(text, gem_string(integer_text(number.integer, cell->room[0]))))
        text = number;
    else if (cell->source == FROM_CSV && has_any(text, ".,") &&
             number_respell(text, has_any(text, ",") ? ',' : '.', cell->room[0]))
        return refuse(cell, "is a number, and an id must be plain digits");
    cell->entry.value = text.type == GEM_STRING && text.size == 0 ? gem_nil() : text;
    return true;
}

static bool convert_password(struct conversion *cell)
{
    static const char *const schemes[] = {"$argon2",  "$2a$",    "$2b$",      "$2y$",
                                          "$scrypt$", "$pbkdf2", "pbkdf2_sha"};
    const char *text = cell->entry.value.string;
    const char *problem = NULL;

    if (cell->entry.value.size == 0)
        return true;
    if (strlen(text) < cell->entry.value.size) {
        problem = "a password must not have a NUL in it";
    } else if (load_option(cell->load, "hashed") != NULL) {
        cell->entry.origin = ORIGIN_STORED;
        if (crypto_pwhash_str_needs_rehash(text, crypto_pwhash_OPSLIMIT_MIN, crypto_pwhash_MEMLIMIT_MIN) < 0)
            problem = "with --hashed, a password must be an Argon2 hash, such as $argon2id$v=19$...";
    } else {
        for (size_t i = 0; i < COUNT_OF(schemes); i++) {
            if (text_starts(text, schemes[i]))
                problem = "this password looks like a hash: --hashed keeps Argon2 hashes as they are";
        }
    }
    if (problem != NULL)
        load_problem(cell->load, cell->row, cell->column, "%s", problem);
    return problem == NULL;
}

/* Whether it is JSON is found out when it is read. */
static bool convert_table(struct conversion *cell)
{
    gem_value text = text_trimmed(cell->entry.value);

    if (text.size > 0 && (cell->column->field->type == FIELD_JSON || text.string[0] == '['))
        cell->entry.is_json = true;
    else if (has_any(text, ",;|\n"))
        return refuse(cell, "may be one element or several: write the list as JSON, such as [\"a\", \"b\"]");
    cell->entry.value = text.size > 0 ? text : gem_nil();
    return true;
}

static bool holds_text(const struct declared_field *field)
{
    return field->type == FIELD_STRING || field->type == FIELD_TEXT || field->type == FIELD_ENUM ||
           field->type == FIELD_EMAIL;
}

/* Takes off the apostrophe that db/collections/csv.h writes. What follows it is text, exactly as it stands.
 */
static bool take_mark(struct conversion *cell)
{
    const struct declared_field *field = cell->column->field;
    gem_value text = cell->entry.value;

    if (cell->source != FROM_CSV || text.string[0] != '\'' || !csv_needs_mark(text) ||
        !(holds_text(field) || field->type == FIELD_ID || field->type == FIELD_REF))
        return false;
    cell->entry.value = gem_string_sized(text.string + 1, text.size - 1);
    cell->entry.origin = ORIGIN_CODE;
    return true;
}

static bool convert_text(struct conversion *cell)
{
    gem_value text = cell->entry.value;

    if (!utf8_valid(text.string, text.size)) {
        load_problem(cell->load, cell->row, cell->column, NOT_UTF8);
        return false;
    }
    if (cell->source == FROM_CSV && text.size == 0) {
        cell->entry.value = gem_nil();
        return true;
    }
    if (take_mark(cell))
        return true;
    switch (cell->column->field->type) {
    case FIELD_INTEGER:
    case FIELD_NUMBER:
        return convert_number(cell);
    case FIELD_TIME:
        return convert_time(cell);
    case FIELD_REF:
        drop_empty_fraction(cell);
        return true;
    case FIELD_ID:
        drop_empty_fraction(cell);
        return convert_id(cell);
    case FIELD_PASSWORD:
        return convert_password(cell);
    case FIELD_LIST:
    case FIELD_JSON:
        return cell->source == FROM_JSON || convert_table(cell);
    default:
        return true;
    }
}

static void convert_typed(struct conversion *cell)
{
    const struct declared_field *field = cell->column->field;
    gem_value *value = &cell->entry.value;

    if (value->type == GEM_INT && (holds_text(field) || field->type == FIELD_BOOLEAN))
        *value = gem_string(integer_text(value->integer, cell->room[0]));
    else if (value->type == GEM_DOUBLE && field->type == FIELD_ID && fabs(value->real) < 0x1p53 &&
             trunc(value->real) == value->real)
        *value = gem_int((int64_t)value->real);
}

bool cell_add(struct load *load, struct buffer *row, int64_t number, struct cell cell,
              enum cell_source source)
{
    struct conversion conversion = {load, number, cell.column, source,
                                    .entry = {cell.column->field,
                                              source == FROM_JSON ? scalar_of_json(cell.json) : cell.value,
                                              ORIGIN_OUTSIDE, false}};
    char *dumped = NULL;

    if (json_is_array(cell.json) || json_is_object(cell.json)) {
        dumped = must(json_dumps(cell.json, JSON_COMPACT));
        conversion.entry.value = gem_string(dumped);
        conversion.entry.is_json = true;
    } else if (conversion.entry.value.type != GEM_STRING) {
        convert_typed(&conversion);
    } else if (!convert_text(&conversion)) {
        return false;
    }
    entry_add(load, row, conversion.entry);
    free(dumped);
    if (cell.column->field->type == FIELD_ID && conversion.entry.value.type == GEM_INT &&
        conversion.entry.value.integer > load->highest_id)
        load->highest_id = conversion.entry.value.integer;
    return true;
}
