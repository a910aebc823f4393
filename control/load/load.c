/* Reports what is wrong with a file, and where; and what the check and the store ask of a transaction. */
#include "control/load/load.h"

#include <inttypes.h>
#include <stdarg.h>
#include <stdio.h>

#include "control/base/progress.h"
#include "control/base/text.h"
#include "db/core/value.h"

enum {
    PROBLEM_LIMIT = 20,
    EXCERPT_SIZE = 40,
    BATCH_BYTES = 8 << 20
};

const char *load_option(const struct load *load, const char *name)
{
    return json_string_value(json_array_get(json_object_get(load->options, name), 0));
}

const char *load_place(const struct load *load, int64_t row, const struct column *column)
{
    const char *place = row > 0 ? gem_format("%s, %s %" PRId64, load->file, load->unit, row) : load->file;

    if (column == NULL)
        return place;
    if (column->number == 0)
        return gem_format("%s, column %s", place, column->name);
    place = gem_format("%s, column %zu", place, column->number);
    return column->name != NULL ? gem_format("%s (%s)", place, column->name) : place;
}

void load_problem(struct load *load, int64_t row, const struct column *column, const char *format, ...)
{
    va_list arguments;

    if (load->problems++ == PROBLEM_LIMIT)
        gem_raise(GEM_ERROR, "%s has more problems than those", load->file);
    progress_end();
    fprintf(stderr, "%s: ", load_place(load, row, column));
    va_start(arguments, format);
    vfprintf(stderr, format, arguments);
    va_end(arguments);
    fputc('\n', stderr);
}

void load_stop_at_problems(const struct load *load)
{
    if (load->problems > 0)
        gem_raise(GEM_ERROR, "%s has %d problem%s", load->file, load->problems,
                  load->problems > 1 ? "s" : "");
}

static gem_handling take_lost_view(const gem_exception *exception, void *data)
{
    (void)data;
    return gem_exception_is(exception, GEM_VIEW_LOST) ? GEM_UNWIND : GEM_PASS;
}

bool try_unless_stone_is_lost(gem_callback *body, void *data)
{
    return gem_guard(body, take_lost_view, data) == NULL;
}

bool transaction_is_full(void)
{
    return space_total(transaction_current()->space) > BATCH_BYTES;
}

const char *excerpt(gem_value text)
{
    size_t size = text.size < EXCERPT_SIZE ? text.size : EXCERPT_SIZE;

    while (size > 0 && size < text.size && (text.string[size] & 0xc0) == 0x80)
        size--;
    return gem_format("\"%s%s\"", text_printable(gem_context(), text.string, size),
                      size < text.size ? "..." : "");
}
