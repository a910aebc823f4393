/* A column is for the field of its very name; else of that name in another style; else for a ref, with "id".
 */
#include "control/load/columns.h"

#include <ctype.h>

#include "control/base/text.h"
#include "db/core/log.h"
#include "db/core/spelling.h"
#include "db/core/value.h"
#include "db/text/fold.h"

#define NO_BREAK_SPACE "\xc2\xa0"

static const char *plain(const char *name)
{
    struct buffer folded = {.owner = gem_context()};
    size_t kept = 0;

    fold_case(&folded, (struct slice){(const uint8_t *)name, strlen(name)});
    buffer_add_byte(&folded, 0);

    char *text = (char *)folded.data;
    for (const char *at = text; *at != '\0'; at++) {
        if (text_starts(at, NO_BREAK_SPACE))
            at++;
        else if (!isspace((unsigned char)*at) && strchr("_-.'", *at) == NULL)
            text[kept++] = *at;
    }
    text[kept] = '\0';
    return text;
}

static bool names_match(const char *one, const char *other)
{
    return strcmp(plain(one), plain(other)) == 0;
}

/* NULL unless exactly one field has that name, with the suffix if it is a ref. */
static const struct declared_field *field_like(const struct declaration *declaration, const char *name,
                                               const char *suffix)
{
    const struct declared_field *found = NULL;

    for (size_t i = 0; i < declaration->field_count; i++) {
        const struct declared_field *field = &declaration->fields[i];
        if (field->shown == NULL ||
            !names_match(name, gem_format("%s%s", field->shown, field->to != NULL ? suffix : "")))
            continue;
        if (found != NULL)
            return NULL;
        found = field;
    }
    return found;
}

static const char *advice_for(const struct declaration *declaration, const char *name)
{
    const char *nearest = NULL;
    const char *all = "";
    int best = 0;

    for (size_t i = 0; i < declaration->field_count; i++) {
        const char *shown = declaration->fields[i].shown;
        if (shown != NULL) {
            nearest = spelling_nearer(plain(name), plain(shown), &best) ? shown : nearest;
            all = gem_format("%s%s%s", all, i > 0 ? ", " : "", shown);
        }
    }
    return nearest != NULL ? gem_format("did you mean %s?", nearest) : gem_format("it has %s.", all);
}

/* The name of the field that the options say the column is for, or its own; NULL if it is to be skipped. */
static const char *name_to_find(const struct load *load, const char *name)
{
    const json_t *each;
    size_t at;

    json_array_foreach (json_object_get(load->options, "skip"), at, each) {
        if (names_match(name, json_string_value(each)))
            return NULL;
    }
    json_array_foreach (json_object_get(load->options, "rename"), at, each) {
        const char *old = json_string_value(each);
        const char *new = strrchr(old, '=');
        if (names_match(name, gem_format("%.*s", (int)(new - old), old)))
            return new + 1;
    }
    return name;
}

struct column *column_new(struct load *load, int64_t row, size_t number, gem_value name)
{
    const struct declaration *declaration = load->collection.declaration;
    struct column *column = must(talloc_zero(load, struct column));

    column->number = number;
    if (!utf8_valid(name.string, name.size) || memchr(name.string, 0, name.size) != NULL) {
        load_problem(load, row, column, NOT_UTF8);
        load_stop_at_problems(load);
    }
    column->name = text_trim(text_printable(column, name.string, name.size));

    const char *wanted = name_to_find(load, gem_format("%.*s", (int)name.size, name.string));
    if (wanted == NULL)
        return column;
    if ((column->field = field_shown_as(declaration, gem_string(wanted))) == NULL &&
        (column->field = field_like(declaration, wanted, "")) == NULL &&
        (column->field = field_like(declaration, wanted, "id")) == NULL)
        load_problem(load, row, column, "%s has no field %s: %s See --rename and --skip", declaration->name,
                     excerpt(gem_string(wanted)), advice_for(declaration, wanted));
    return column;
}

void columns_check(struct load *load, int64_t row, struct column *const *columns, size_t count)
{
    const struct declaration *declaration = load->collection.declaration;

    for (size_t i = 0; i < count; i++) {
        if (columns[i]->field == NULL)
            continue;

        const struct column **known = &load->columns[position_of(load, columns[i]->field)];
        if (*known != NULL)
            load_problem(load, row, columns[i], "it repeats column %zu (%s)", (*known)->number,
                         (*known)->name);
        *known = columns[i];
    }
    load_stop_at_problems(load);
    for (size_t i = FIRST_DECLARED_FIELD; i < declaration->field_count; i++) {
        const struct declared_field *field = &declaration->fields[i];
        if (load->columns[i] == NULL && !field->optional && field->default_value == NULL &&
            field->type != FIELD_LIST)
            load_problem(load, row, NULL, "there is no column for %s, which is required", field->name);
    }
    load_stop_at_problems(load);
}
