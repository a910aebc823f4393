/* Reads a line at a time. It uses malloc, since a line can be larger than talloc's largest chunk. */
#include "control/data/lines.h"

#include <errno.h>
#include <gempool/exception.h>
#include <stdlib.h>
#include <string.h>

#include "db/core/log.h"
#include "db/core/value.h"

enum {
    FIRST_CAPACITY = 4096
};

static int free_lines(struct lines *lines)
{
    json_decref(lines->object);
    free(lines->text);
    return 0;
}

struct lines *lines_new(TALLOC_CTX *owner, FILE *input)
{
    struct lines *lines = must(talloc(owner, struct lines));

    *lines = (struct lines){.input = input, .text = must(malloc(FIRST_CAPACITY)), .capacity = FIRST_CAPACITY};
    talloc_set_destructor(lines, free_lines);
    return lines;
}

/* Returns its size, without the newline. */
static size_t read_line(struct lines *lines, size_t limit)
{
    size_t size = 0;
    int byte;

    lines->number++;
    while ((byte = getc_unlocked(lines->input)) != EOF && byte != '\n') {
        if (byte == 0)
            gem_raise(GEM_TYPE_ERROR, "it has a NUL byte, so it is not UTF-8 text");
        if (size == limit)
            gem_raise(GEM_LIMIT_ERROR, "it has more than %zu bytes", limit);
        if (size + 1 == lines->capacity)
            lines->text = must(realloc(lines->text, lines->capacity *= 2));
        lines->text[size++] = (char)byte;
    }
    if (ferror(lines->input))
        gem_raise(GEM_ERROR, "it cannot be read: %s", strerror(errno));
    lines->text[size] = '\0';
    lines->terminated = byte != EOF;
    lines->bytes += (int64_t)size + lines->terminated;
    return size;
}

bool lines_next(struct lines *lines, size_t limit)
{
    json_error_t error;
    const char *text;
    size_t size;

    json_decref(lines->object);
    lines->object = NULL;
    do {
        if (feof(lines->input))
            return false;
        size = read_line(lines, limit);
        text = lines->text + (lines->number == 1 ? utf8_mark_size(lines->text, size) : 0);
    } while (text[strspn(text, " \t\r")] == '\0');
    lines->count++;
    lines->object = json_loadb(text, size - (size_t)(text - lines->text),
                               JSON_ALLOW_NUL | JSON_REJECT_DUPLICATES | JSON_DECODE_ANY, &error);
    if (lines->object == NULL && lines->terminated && !utf8_valid(lines->text, size))
        gem_raise(GEM_TYPE_ERROR, "it is not UTF-8 text: save the file as UTF-8");
    if (lines->object == NULL)
        gem_raise(GEM_TYPE_ERROR, "%s (column %d: %s)",
                  lines->terminated ? "it is not valid JSON" : "the file seems to be cut short", error.column,
                  error.text);
    if (!json_is_object(lines->object))
        gem_raise(GEM_TYPE_ERROR, "it is not a JSON object");
    return true;
}
