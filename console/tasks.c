/* Every application's task queues, and a page of the tasks in one state. docs/storage.md has their layout. */
#include <string.h>

#include "console/console.h"
#include "db/core/value.h"
#include "db/wire/key.h"

static const char *const state_names[] = {[GEM_TASK_QUEUED] = "queued",
                                          [GEM_TASK_RUNNING] = "running",
                                          [GEM_TASK_DONE] = "done",
                                          [GEM_TASK_FAILED] = "failed"};

static void add_queues(json_t *rows, const char *application, gem_object *queues)
{
    for (gem_cursor *each = gem_scan(queues); gem_next(each);) {
        const char *kind = gem_as_string(gem_cursor_key(each));
        json_t *row = add_object(rows, NULL);
        add_text(row, "application", application);
        add_text(row, "kind", kind);
        for (gem_task_state state = GEM_TASK_QUEUED; state <= GEM_TASK_FAILED; state++)
            add_number(row, state_names[state], gem_size(gem_list_tasks(application, kind, state)));
    }
}

static void list_queues(gem_request *request)
{
    json_t *document = document_new();
    json_t *rows = add_array(document, "rows");

    for (gem_cursor *each = gem_scan(handle_of(ID_APPLICATIONS)); gem_next(each);) {
        gem_object *queues = gem_get_object(gem_as_object(gem_cursor_value(each)), "task queues");
        if (queues != NULL)
            add_queues(rows, gem_as_string(gem_cursor_key(each)), queues);
    }
    document_send(request, document);
}

static gem_task_state state_asked(gem_request *request)
{
    for (gem_task_state state = GEM_TASK_QUEUED; state <= GEM_TASK_FAILED; state++) {
        if (strcmp(gem_param_string(request, "state"), state_names[state]) == 0)
            return state;
    }
    gem_refuse(request, 404, "a task is queued, running, done or failed");
}

static void summarise(json_t *row, gem_object *task)
{
    add_id(row, "object", task);
    add_text(row, "id", gem_task_id(task));
    add_number(row, "attempts", gem_task_attempts(task));
    add_text(row, "error", gem_task_error(task));
    add_text(row, "message", gem_task_error_message(task));
    describe_value(add_object(row, "argument"), gem_task_argument(task));
    describe_value(add_object(row, "result"), gem_task_result(task));
}

static void list_tasks(gem_request *request)
{
    gem_task_state state = state_asked(request);
    const char *place = gem_param(request, "after");
    gem_cursor *each = gem_scan(
        gem_list_tasks(gem_param_string(request, "application"), gem_param_string(request, "kind"), state));
    json_t *document = document_new();
    json_t *rows = add_array(document, "rows");

    if (state >= GEM_TASK_DONE)
        gem_scan_reverse(each);
    if (place != NULL)
        gem_scan_resume(each, place);
    while (gem_next(each)) {
        if (json_array_size(rows) == PAGE_ROWS) {
            add_text(document, "next", place);
            break;
        }
        place = gem_cursor_place(each);
        summarise(add_object(rows, NULL), gem_as_object(gem_cursor_value(each)));
    }
    document_send(request, document);
}

void task_routes(gem_app *app)
{
    gem_route(app, "GET", "/api/tasks", list_queues);
    gem_route(app, "GET", "/api/tasks/:state", list_tasks);
}
