/* Writes a query's records as RFC 4180 has it. A list or JSON is JSON in its cell, and a ref is an id. */
#include "db/collections/csv.h"

#include <gempool/cursor.h>

#include <ctype.h>
#include <strings.h>

#include "db/collections/fields.h"
#include "db/collections/query.h"
#include "db/core/json_write.h"
#include "db/core/value.h"
#include "db/objects/table.h"

static bool is_among(char character, const char *set)
{
    return character != '\0' && strchr(set, character) != NULL;
}

static bool is_word(const char *at, const char *end, const char *word)
{
    return (size_t)(end - at) == strlen(word) && strncasecmp(at, word, strlen(word)) == 0;
}

bool csv_needs_mark(gem_value text)
{
    const char *at = text.string;
    const char *end = at + text.size;
    bool has_digit = false;

    while (at < end && *at == '\'')
        at++;
    if (at < end && is_among(*at, "\t\r\n"))
        return true;
    while (at < end && isspace((unsigned char)*at))
        at++;
    if (at == end || is_among(*at, "=+-@") || is_word(at, end, "true") || is_word(at, end, "false"))
        return true;
    for (; at < end && (isdigit((unsigned char)*at) || is_among(*at, ".,:/+-%$() ") ||
                        (has_digit && is_among(*at, "eE")));
         at++)
        has_digit |= isdigit((unsigned char)*at) != 0;
    return has_digit && at == end;
}

static void put(void *data, const void *bytes, size_t size)
{
    struct buffer *csv = data;

    space_require(csv->size + size);
    buffer_add(csv, bytes, size);
}

static void put_doubling_quotes(void *data, const void *bytes, size_t size)
{
    const char *end = (const char *)bytes + size;

    for (const char *at = bytes; at < end;) {
        const char *quote = memchr(at, '"', (size_t)(end - at));
        const char *next = quote != NULL ? quote + 1 : end;
        put(data, at, (size_t)(next - at));
        put(data, "\"", quote != NULL);
        at = next;
    }
}

/* A spreadsheet may take a semicolon or a tab for the separator, so those are quoted too. */
static void add_text(struct buffer *csv, gem_value text)
{
    bool quoted = text.size > 0 && (text.string[0] == ' ' || text.string[text.size - 1] == ' ');

    for (size_t i = 0; i < text.size && !quoted; i++)
        quoted = is_among(text.string[i], ",;\t\"\r\n");
    put(csv, "\"", quoted);
    put(csv, "'", csv_needs_mark(text));
    put_doubling_quotes(csv, text.string, text.size);
    put(csv, "\"", quoted);
}

static void add_plain(struct buffer *csv, gem_value value)
{
    char room[NUMBER_TEXT_SIZE];

    buffer_add_text(csv, value.type == GEM_INT      ? integer_text(value.integer, room)
                         : value.type == GEM_DOUBLE ? double_text(value.real, room)
                         : value.type != GEM_BOOL   ? "null"
                         : value.boolean            ? "true"
                                                    : "false");
}

/* What stands for a value of that type. */
static gem_value outward(enum field_type type, gem_value value, char room[TIME_TEXT_SIZE])
{
    if (type == FIELD_REF && value.type == GEM_REFERENCE)
        return gem_get(value.object, "id");
    if (type == FIELD_TIME && (value.type == GEM_INT || value.type == GEM_DOUBLE))
        return gem_string(time_write(value, room));
    return value;
}

/* It is within the quotes of a cell. */
static void add_json(struct buffer *csv, enum field_type type, gem_value value, int depth)
{
    const struct json_writer writer = {put_doubling_quotes, csv, false};
    char room[TIME_TEXT_SIZE];
    char digits[NUMBER_TEXT_SIZE];
    int64_t count = 0;

    if (value.type == GEM_STRING) {
        json_write_string(&writer, value.string, value.size);
        return;
    }
    if (value.type != GEM_REFERENCE) {
        add_plain(csv, value);
        return;
    }
    if (depth > JSON_DEPTH_LIMIT)
        gem_raise(GEM_LIMIT_ERROR, "JSON can be nested to %d levels", JSON_DEPTH_LIMIT);

    bool is_array = object_shape(value.object) == GEM_ARRAY;
    put(csv, is_array ? "[" : "{", 1);
    for (gem_cursor *each = gem_scan(value.object); gem_next(each);) {
        gem_value key = gem_cursor_key(each);
        put(csv, ",", count++ > 0);
        if (!is_array) {
            add_json(csv, FIELD_JSON,
                     key.type == GEM_INT ? gem_string(integer_text(key.integer, digits)) : key, 0);
            put(csv, ":", 1);
        }
        add_json(csv, FIELD_JSON, outward(type, gem_cursor_value(each), room), depth + 1);
    }
    put(csv, is_array ? "]" : "}", 1);
}

static void add_cell(struct buffer *csv, const struct declared_field *field, gem_value value)
{
    char room[TIME_TEXT_SIZE];

    if (value.type == GEM_NIL)
        return;
    if (field->type == FIELD_LIST || field->type == FIELD_JSON) {
        put(csv, "\"", 1);
        add_json(csv, field->element, value, 0);
        put(csv, "\"", 1);
        return;
    }
    value = outward(field->type, value, room);
    if (value.type == GEM_STRING)
        add_text(csv, value);
    else
        add_plain(csv, value);
}

static bool is_written(const struct declared_field *field)
{
    return field->shown != NULL && !field->private && field->type != FIELD_FILE;
}

/* Without the byte order mark, Excel takes UTF-8 for the system's code page. */
void csv_add_header(struct buffer *csv, gem_query *query)
{
    const struct declaration *declaration = query->collection.declaration;

    query_enter(query);
    buffer_add_text(csv, "\xef\xbb\xbf");
    for (size_t i = 0; i < declaration->field_count; i++) {
        if (is_written(&declaration->fields[i])) {
            put(csv, ",", i > 0);
            add_text(csv, gem_string(declaration->fields[i].shown));
        }
    }
    buffer_add_text(csv, "\r\n");
}

bool csv_add_record(struct buffer *csv, gem_query *query)
{
    const struct declaration *declaration = query->collection.declaration;
    gem_object *record = gem_query_next(query);
    struct transaction *transaction = query->collection.transaction;
    size_t mark = records_mark(transaction);

    if (record == NULL)
        return false;
    for (size_t i = 0; i < declaration->field_count; i++) {
        if (is_written(&declaration->fields[i])) {
            put(csv, ",", i > 0);
            add_cell(csv, &declaration->fields[i], field_of(transaction, record, &declaration->fields[i]));
        }
    }
    buffer_add_text(csv, "\r\n");
    records_take_back(transaction, mark);
    return true;
}

const char *gem_query_csv(gem_query *query, size_t *size)
{
    struct buffer csv = {.owner = gem_context()};

    csv_add_header(&csv, query);
    while (csv_add_record(&csv, query)) {
    }
    *buffer_reserve(&csv, 1) = 0;
    if (size != NULL)
        *size = csv.size;
    return (const char *)csv.data;
}
