/* The object log: a page of entries, newest first, and one entry whole. */
#include <inttypes.h>
#include <string.h>
#include <talloc.h>

#include "console/console.h"

enum {
    SEARCH_LIMIT = 20000 /* entries that one request looks at */
};

static bool has_text(const gem_log_entry *entry, const char *text)
{
    return strcasestr(gem_log_label(entry), text) != NULL ||
           strcasestr(gem_log_origin(entry), text) != NULL || strcasestr(gem_log_tag(entry), text) != NULL;
}

static void summarise(json_t *row, const gem_log_entry *entry)
{
    add_number(row, "id", gem_log_id(entry));
    add_number(row, "time_ms", gem_log_time_ms(entry));
    add_text(row, "priority", gem_priority_name(gem_log_priority(entry)));
    add_text(row, "origin", gem_log_origin(entry));
    add_text(row, "tag", gem_log_tag(entry));
    add_text(row, "label", gem_log_label(entry));
}

static gem_priority least_priority(gem_request *request)
{
    const char *name = gem_param_string_or(request, "priority", "trace");

    for (gem_priority each = GEM_LOG_TRACE; each <= GEM_LOG_FATAL; each++) {
        if (strcmp(name, gem_priority_name(each)) == 0)
            return each;
    }
    gem_refuse(request, 400, "there is no priority \"%.40s\"", name);
}

static void list_entries(gem_request *request)
{
    gem_priority least = least_priority(request);
    const char *text = gem_param_string_or(request, "text", "");
    int64_t id = gem_param_int_or(request, "after", INT64_MAX);
    json_t *document = document_new();
    json_t *rows = add_array(document, "rows");
    gem_log_entry *entry;

    for (int seen = 0; (entry = gem_log_before(gem_context(), id)) != NULL; seen++) {
        if (json_array_size(rows) == PAGE_ROWS || seen == SEARCH_LIMIT) {
            add_number(document, "next", id);
            break;
        }
        id = gem_log_id(entry);
        if (gem_log_priority(entry) >= least && has_text(entry, text))
            summarise(add_object(rows, NULL), entry);
        talloc_free(entry);
    }
    document_send(request, document);
}

static void show_entry(gem_request *request)
{
    int64_t id = gem_param_int(request, "id");
    gem_log_entry *entry = gem_log_find(gem_context(), id);
    json_t *document = document_new();

    if (entry == NULL)
        gem_refuse(request, 404, "the log has no entry %" PRId64, id);
    json_object_set_new(document, "entry", json_loads(gem_log_json_with_source(entry), JSON_ALLOW_NUL, NULL));
    add_id(document, "attached", gem_log_attached(entry));
    document_send(request, document);
}

void log_routes(gem_app *app)
{
    gem_route(app, "GET", "/api/log", list_entries);
    gem_route(app, "GET", "/api/log/:id", show_entry);
}
