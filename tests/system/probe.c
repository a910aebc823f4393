/*
 * The application that the system tests steer. Its requests take these parameters, each the path of a file:
 *   gate     after reading, the handler adds its pid to the file GATE.ran, and waits while GATE exists
 *   action   an after-commit action adds a line to it
 */
#include <gempool.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

enum {
    HOT_COUNT = 20
};

static void add_line(void *path)
{
    FILE *file = fopen(path, "ae");

    if (file == NULL)
        gem_raise(GEM_ERROR, "cannot write %s", (const char *)path);
    fprintf(file, "%d\n", (int)getpid());
    fclose(file);
}

static void pass_gate(gem_request *request)
{
    const char *gate = gem_param(request, "gate");

    if (gem_has_param(request, "action"))
        gem_after_commit(request, add_line, gem_format("%s", gem_param(request, "action")));
    if (gate == NULL)
        return;
    add_line(gem_format("%s.ran", gate));
    while (access(gate, F_OK) == 0)
        usleep(1000);
}

static gem_object *cell(gem_request *request, int64_t index)
{
    return gem_get_object(gem_get_object(gem_request_root(request), "cells"), index);
}

static void show(gem_request *request)
{
    gem_reply_object(request, cell(request, gem_param_int_or(request, "cell", 0)));
    gem_reply_field(request, "pid", getpid());
    pass_gate(request);
}

static void bump(gem_request *request)
{
    gem_object *chosen = cell(request, gem_param_int_or(request, "cell", 0));
    const char *ending = gem_param_string_or(request, "then", "");

    gem_set(chosen, "value", gem_get_int(chosen, "value") + 1);
    gem_reply_header(request, "X-Bumped", "yes");
    show(request);
    if (strcmp(ending, "raise") == 0)
        gem_raise("Trouble", "%s", gem_param_string(request, "message"));
    if (strcmp(ending, "refuse") == 0)
        gem_refuse(request, 409, "%s", gem_param_string(request, "message"));
    if (strcmp(ending, "418") == 0)
        gem_reply_status(request, 418);
}

static void sum_slowly(gem_request *request)
{
    int64_t sum = 0;

    for (int i = 0; i < HOT_COUNT; i++) {
        sum += gem_get_int(cell(request, i), "value");
        usleep(1000);
    }
    gem_set(gem_request_root(request), "sum", sum);
    gem_reply_field(request, "sum", sum);
    pass_gate(request);
}

/*
 * At most one of cells 0 and 1 may be set. Each request reads both and writes one: the shape of write skew.
 */
static void claim(gem_request *request)
{
    int64_t taken = gem_get_int(cell(request, 0), "value") + gem_get_int(cell(request, 1), "value");

    pass_gate(request);
    if (taken > 0)
        gem_refuse(request, 409, "taken");
    gem_set(cell(request, gem_param_int(request, "cell")), "value", 1);
}

static void large(gem_request *request)
{
    size_t size = (size_t)gem_param_int(request, "size");
    char *text = gem_alloc(size);

    for (size_t i = 0; i < size; i++)
        text[i] = (char)('a' + i % 23);
    gem_reply_bytes(request, "application/x-letters", text, size);
}

static void store(gem_request *request)
{
    gem_set(gem_request_root(request), "document", gem_param_value(request, "document"));
}

static void fetch(gem_request *request)
{
    gem_reply_object(request, gem_get(gem_request_root(request), "document"), "[]");
}

static void mirror(gem_request *request)
{
    gem_reply_field(request, "path", gem_request_path(request));
    gem_reply_field(request, "rest", gem_param(request, "rest"));
    gem_reply_field(request, "tag", gem_request_header(request, "X-Tag"));
    gem_reply_field(request, "size", gem_request_body(request).size);
}

static void full_headers(gem_request *request)
{
    gem_reply_header(request, "X", gem_format("%0*d", GEM_HEADERS_LIMIT - (int)strlen("X: \r\n"), 0));
    gem_reply_text(request, "fits");
}

static void go_home(gem_request *request)
{
    gem_redirect(request, "/about");
}

static void about(gem_request *request)
{
    gem_reply_field(request, "greeting", gem_setting("greeting", "none"));
    gem_reply_field(request, "history", gem_get(gem_request_root(request), "history"));
}

static void create_cells(gem_object *root)
{
    gem_object *cells = gem_new_dict();

    for (int i = 0; i < HOT_COUNT; i++) {
        gem_object *each = gem_new_object("Cell");
        gem_set(each, "value", 0);
        gem_set(cells, i, each);
    }
    gem_set(root, "cells", cells);
    gem_set(root, "history", "1");
}

static void second_migration(gem_object *root)
{
    gem_set(root, "history", gem_format("%s2", gem_get_string(root, "history")));
}

static void third_migration(gem_object *root)
{
    gem_set(root, "history", gem_format("%s3", gem_get_string(root, "history")));
    if (gem_setting("broken", "")[0] == 'y')
        gem_raise(GEM_ERROR, "this migration is broken");
}

void gem_app_init(gem_app *app)
{
    static const char *const methods[] = {"GET", "POST", "PUT", "DELETE"};
    long version = strtol(gem_setting("version", "1"), NULL, 10);

    gem_migration(app, "create cells", create_cells);
    if (version >= 2)
        gem_migration(app, "the second", second_migration);
    if (version >= 3)
        gem_migration(app, "a third", third_migration);
    for (size_t i = 0; i < sizeof methods / sizeof methods[0]; i++)
        gem_route(app, methods[i], "/bump", bump);
    gem_route(app, "GET", "/show", show);
    gem_route(app, "POST", "/sum", sum_slowly);
    gem_route(app, "POST", "/claim", claim);
    gem_route(app, "GET", "/large", large);
    gem_route(app, "POST", "/document", store);
    gem_route(app, "GET", "/document", fetch);
    gem_route(app, "POST", "/mirror/*rest", mirror);
    gem_route(app, "GET", "/headers", full_headers);
    gem_route(app, "GET", "/", go_home);
    gem_route(app, "GET", "/about", about);
}
