/*
 * The application under torture. /ISOLATION?do=a7:9+r7: takes those steps in one transaction, and answers
 * with them, the reads filled in. With lock=1 it locks what it appends to, and with refuse=1 it then aborts.
 * With ms=N it takes that long, and lets the gem's other requests run between its steps.
 *
 * A list's number decides how it is stored, so that each way in which commits can conflict is used.
 */
#include <gempool.h>
#include <inttypes.h>
#include <stdlib.h>
#include <unistd.h>

#include "db/core/clock.h"

enum shape {
    SHAPE_TEXT,     /* a string under the dict's key */
    SHAPE_SLOT,     /* a string in an object, beside padding that makes it too large for the page cache */
    SHAPE_ARRAY,    /* an array of integers */
    SHAPE_REPLACED, /* a string in an object that each append replaces, which leaves garbage */
    SHAPE_CHAIN,    /* an object for each value, which refers to the one before */
    SHAPE_QUEUE,    /* a queue. Its appends read nothing, which snapshot isolation has no rule for */
    SHAPE_COUNT
};

enum {
    PADDING = 3100,
    NAP_US = 200,
    LONG_MS = 100, /* from which the gem protects a transaction that has lost */
    LOCK_WAIT_MS = 20000
};

struct list {
    gem_object *all;
    int64_t number;
    enum shape shape;
};

/* Runs of a handler in this gem: all, those during which another began, and those that were long. */
static int64_t runs;
static int64_t interleaved_runs;
static int64_t long_runs;

static const char *joined(const char *text, int64_t value)
{
    return gem_format("%s%s%" PRId64, text, text[0] != '\0' ? "," : "", value);
}

static const char *text_of(struct list list)
{
    const char *text = "";

    if (list.shape == SHAPE_TEXT || !gem_has(list.all, list.number))
        return gem_get_string_or(list.all, list.number, "");

    gem_object *object = gem_get_object(list.all, list.number);
    if (list.shape == SHAPE_SLOT || list.shape == SHAPE_REPLACED)
        return gem_get_string(object, "text");
    if (list.shape == SHAPE_CHAIN) {
        for (; object != NULL; object = gem_get_object(object, "before"))
            text =
                gem_format("%" PRId64 "%s%s", gem_get_int(object, "value"), text[0] != '\0' ? "," : "", text);
        return text;
    }

    int64_t count = 0;
    for (gem_cursor *each = gem_scan(object); gem_next(each); count++)
        text = joined(text, gem_as_int(gem_cursor_value(each)));
    if (count != gem_size(object))
        gem_raise(GEM_ERROR, "list %" PRId64 " has the size %" PRId64 ", but holds %s", list.number,
                  gem_size(object), text);
    return text;
}

static void append(struct list list, int64_t value, bool locks)
{
    if (list.shape == SHAPE_TEXT) {
        gem_set(list.all, list.number, joined(text_of(list), value));
        return;
    }

    gem_object *before = gem_get_object(list.all, list.number);
    gem_object *object = before;
    if (locks && before != NULL)
        gem_lock_wait(before, GEM_WRITE_LOCK, LOCK_WAIT_MS);
    if (before == NULL || list.shape == SHAPE_REPLACED || list.shape == SHAPE_CHAIN)
        object = list.shape == SHAPE_ARRAY   ? gem_new_array()
                 : list.shape == SHAPE_QUEUE ? gem_new_queue()
                                             : gem_new_object("List");

    if (list.shape == SHAPE_ARRAY || list.shape == SHAPE_QUEUE) {
        gem_add(object, value);
    } else if (list.shape == SHAPE_CHAIN) {
        gem_set(object, "value", value);
        gem_set(object, "before", before);
    } else {
        gem_set(object, "text", joined(text_of(list), value));
        gem_set(object, "padding", gem_format("%*s", list.shape == SHAPE_SLOT ? PADDING : 0, ""));
    }
    if (object != before)
        gem_set(list.all, list.number, object);
}

/* A request gives way at library calls. The naps leave the processor to the test's other processes. */
static void take_time(int64_t ms)
{
    for (int64_t until = clock_ms() + ms; clock_ms() < until; usleep(NAP_US))
        gem_kind_of(gem_root());
}

static int64_t count_steps(const char *steps)
{
    int64_t count = 1;

    for (; *steps != '\0'; steps++)
        count += *steps == ' ';
    return count;
}

static void take_steps(gem_request *request, const char *isolation, int shapes)
{
    struct list list = {.all = gem_get_object(gem_request_root(request), isolation)};
    const char *answer = "";
    const char *steps = gem_param_string(request, "do");
    int64_t ms = gem_param_int_or(request, "ms", 0);
    int64_t run = ++runs;
    char *end;

    for (const char *at = steps; *at != '\0'; at = end + (*end == ' ')) {
        list.number = strtoll(at + 1, &end, 10);
        list.shape = (enum shape)(list.number % shapes);
        if (*end++ != ':')
            gem_refuse(request, 400, "this is not a step: %s", at);
        if (*at == 'a')
            append(list, strtoll(end, &end, 10), gem_param_bool_or(request, "lock", false));
        answer = gem_format("%s%s%.*s%s", answer, answer[0] != '\0' ? " " : "", (int)(end - at), at,
                            *at == 'a' ? "" : text_of(list));
        take_time(ms / count_steps(steps));
    }
    interleaved_runs += runs != run;
    long_runs += ms > LONG_MS;
    if (gem_param_bool_or(request, "refuse", false))
        gem_refuse(request, 409, "refused, as asked");
    gem_reply_text(request, answer);
}

static void serializable(gem_request *request)
{
    take_steps(request, "serializable", SHAPE_COUNT);
}

static void snapshot(gem_request *request)
{
    take_steps(request, "snapshot", SHAPE_QUEUE);
}

static void show_counts(gem_request *request)
{
    gem_reply_field(request, "interleaved", interleaved_runs);
    gem_reply_field(request, "long", long_runs);
}

static void create_lists(gem_object *root)
{
    gem_set(root, "serializable", gem_new_dict());
    gem_set(root, "snapshot", gem_new_dict());
}

void gem_app_init(gem_app *app)
{
    static const char *const methods[] = {"GET", "POST", "PUT"};

    gem_set_reentrant(app);
    gem_route(app, "GET", "/counts", show_counts);
    gem_migration(app, "create the lists", create_lists);
    for (size_t i = 0; i < sizeof methods / sizeof methods[0]; i++) {
        gem_route_isolation(gem_route(app, methods[i], "/serializable", serializable), GEM_SERIALIZABLE);
        gem_route_isolation(gem_route(app, methods[i], "/snapshot", snapshot), GEM_SNAPSHOT);
    }
}
