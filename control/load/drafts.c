/* An entry is its field's position, its origin, whether it is JSON, and its value. */
#include "control/load/drafts.h"

#include "control/base/text.h"
#include "db/collections/problems.h"
#include "db/core/number_text.h"

void entry_add(const struct load *load, struct buffer *row, struct entry entry)
{
    write_varint(row, position_of(load, entry.field));
    buffer_add_byte(row, (uint8_t)entry.origin);
    buffer_add_byte(row, entry.is_json);
    write_value(row, entry.value);
}

static bool entry_next(const struct load *load, struct reader *row, struct entry *entry)
{
    if (row->left == 0)
        return false;
    entry->field = &load->collection.declaration->fields[read_varint(row)];
    entry->origin = read_byte(row);
    entry->is_json = read_byte(row);
    entry->value = read_value(row);
    return true;
}

/* False, with a problem, if its text is not JSON. */
static bool value_of(const struct load *load, struct entry entry, gem_value *value)
{
    json_error_t error;

    *value = entry.value;
    if (!entry.is_json)
        return true;

    json_t *json = json_owned(gem_context(),
                              json_loadb(value->string, value->size,
                                         JSON_DECODE_ANY | JSON_ALLOW_NUL | JSON_REJECT_DUPLICATES, &error));
    if (json == NULL)
        problems_add(
            load->collection.transaction, entry.field->name,
            gem_format("must be JSON: %s", text_printable(gem_context(), error.text, strlen(error.text))));
    else
        *value = objects_of_json(json);
    return json != NULL;
}

static bool must_wait(const struct load *load, const struct declared_field *field, gem_value value)
{
    struct checker checker = {.transaction = load->collection.transaction, .origin = ORIGIN_OUTSIDE};

    return field->to != NULL && load->columns[FIELD_OF_ID] != NULL && !is_blank(field, value) &&
           strcmp(field->to, load->collection.declaration->name) == 0 && !value_fits(&checker, field, &value);
}

void draft_entries(const struct load *load, struct draft *draft, struct slice entries, struct buffer *later)
{
    struct entry entry;
    gem_value value;

    for (struct reader rest = reader_of(entries); entry_next(load, &rest, &entry);) {
        if (!value_of(load, entry, &value))
            continue;
        if (later != NULL && must_wait(load, entry.field, value))
            entry_add(load, later, entry);
        else if (entry.field->type != FIELD_ID)
            draft_set(draft, entry.field, value, entry.origin);
        else if (value.type != GEM_NIL)
            draft_set_id(draft, value);
    }
}

static void fill_in(const struct load *load, struct draft *draft, const struct buffer *later, gem_value value)
{
    struct entry entry;

    for (struct reader rest = reader_of(buffer_slice(later)); entry_next(load, &rest, &entry);)
        draft->fields[position_of(load, entry.field)].value = value;
}

void draft_row(const struct load *load, struct draft *draft, struct slice entries, struct buffer *later)
{
    later->size = 0;
    draft_begin(draft, &load->collection, NULL);
    draft_entries(load, draft, entries, later);
    fill_in(load, draft, later, gem_bool(true));
    draft_complete(draft, true, true);
    fill_in(load, draft, later, gem_nil());
}

static const char *what_was_given(const struct load *load, struct slice entries,
                                  const struct declared_field *field)
{
    char room[NUMBER_TEXT_SIZE];
    struct entry entry;

    for (struct reader rest = reader_of(entries); entry_next(load, &rest, &entry);) {
        if (entry.field != field || field->type == FIELD_PASSWORD)
            continue;
        if (entry.value.type == GEM_STRING)
            return gem_format(" (it is %s)", excerpt(entry.value));
        if (entry.value.type == GEM_INT && field->type != FIELD_TIME)
            return gem_format(" (it is %s)", integer_text(entry.value.integer, room));
    }
    return "";
}

void draft_report(struct load *load, int64_t row, struct slice entries, const bool *but)
{
    const struct declaration *declaration = load->collection.declaration;
    const char *problem;
    const char *name;

    for (size_t i = 0; (name = gem_invalid_field(i, &problem)) != NULL; i++) {
        const struct declared_field *field = field_shown_as(declaration, gem_string(name));
        if (field == NULL)
            load_problem(load, row, NULL, "%s %s", name, problem);
        else if (but == NULL || !but[position_of(load, field)])
            load_problem(load, row, load->columns[position_of(load, field)], "%s %s%s", name, problem,
                         what_was_given(load, entries, field));
    }
}
