/* Reads JSON one object at a time with jansson, so that an array of any length takes little memory. */
#include <ctype.h>
#include <stdio.h>

#include "control/base/text.h"
#include "control/load/check.h"
#include "control/load/columns.h"
#include "control/load/rows.h"
#include "db/core/log.h"

enum {
    COLUMN_LIMIT = 4096
};

struct stream {
    struct load *load;
    struct input *input;
    int64_t line;
    size_t taken;      /* of the object in hand */
    json_t *positions; /* in columns, of each key that has been met */
    struct column *columns[COLUMN_LIMIT];
};

static int peek(struct stream *stream)
{
    struct input *input = stream->input;

    return input->at < input->end || input_fill(input) ? (unsigned char)*input->at : EOF;
}

static char take(struct stream *stream)
{
    stream->line += *stream->input->at == '\n';
    return *stream->input->at++;
}

static int peek_past_space(struct stream *stream)
{
    while (isspace(peek(stream)))
        take(stream);
    return peek(stream);
}

/* jansson keeps what it is given, so it gets nothing past a brace that might end the object. */
static size_t give(void *buffer, size_t room, void *data)
{
    struct stream *stream = data;
    char *bytes = buffer;
    size_t size = 0;

    if (stream->taken > ROW_LIMIT || peek(stream) == EOF)
        return 0;
    while (size < room && stream->input->at < stream->input->end && (size == 0 || bytes[size - 1] != '}'))
        bytes[size++] = take(stream);
    stream->taken += size;
    return size;
}

static void give_up(struct stream *stream, int64_t line, const char *problem)
{
    stream->load->unit = "line";
    load_problem(stream->load, line, NULL, "%s", problem);
    load_stop_at_problems(stream->load);
}

static const struct column *column_named(struct stream *stream, int64_t row, const char *name)
{
    const json_t *known = json_object_get(stream->positions, name);
    size_t count = json_object_size(stream->positions);

    if (known != NULL)
        return stream->columns[json_integer_value(known)];
    if (count == COLUMN_LIMIT)
        give_up(stream, stream->line, "there are too many different keys");
    json_object_set_new(stream->positions, name, json_integer((json_int_t)count));
    return stream->columns[count] = column_new(stream->load, row, 0, gem_string(name));
}

static void take_object(struct stream *stream, int64_t row)
{
    int64_t line = stream->line;
    json_error_t error;
    const char *name;
    json_t *value;
    size_t count = 0;

    if (peek(stream) != '{')
        give_up(stream, line,
                peek(stream) == EOF ? "the file ends too soon" : "a row must be an object, in braces");
    stream->taken = 0;

    TALLOC_CTX *owner = must(talloc_new(stream));
    json_t *object = json_owned(
        owner, json_load_callback(give, stream,
                                  JSON_DISABLE_EOF_CHECK | JSON_REJECT_DUPLICATES | JSON_ALLOW_NUL, &error));
    if (object == NULL)
        give_up(stream, line + (error.line > 0 ? error.line - 1 : 0),
                stream->taken > ROW_LIMIT ? gem_format("a row may have at most %d MB", ROW_LIMIT_MB)
                : json_error_code(&error) == json_error_invalid_utf8
                    ? NOT_UTF8
                    : text_printable(owner, error.text, strlen(error.text)));

    struct cell *cells = must(talloc_array(owner, struct cell, json_object_size(object) + 1));
    json_object_foreach (object, name, value) {
        cells[count] = (struct cell){.column = column_named(stream, row, name), .json = value};
        count += cells[count].column->field != NULL;
    }
    check_row(stream->load, row, cells, count, FROM_JSON);
    talloc_free(owner);
}

static void take_array(struct stream *stream)
{
    take(stream);
    for (int64_t row = 1; peek_past_space(stream) != ']'; row++) {
        if (row > 1 && peek(stream) != EOF && take(stream) != ',')
            give_up(stream, stream->line, "a comma or a closing bracket must follow each object");
        peek_past_space(stream);
        take_object(stream, row);
    }
    take(stream);
    if (peek_past_space(stream) != EOF)
        give_up(stream, stream->line, "there is more after the array");
}

void read_json(struct load *load, struct input *input)
{
    struct stream *stream = must(talloc_zero(load, struct stream));

    stream->load = load;
    stream->input = input;
    stream->line = 1;
    stream->positions = json_owned(stream, json_object());
    if (peek_past_space(stream) == '[') {
        take_array(stream);
        return;
    }
    load->unit = "line";
    while (peek_past_space(stream) != EOF)
        take_object(stream, stream->line);
}
