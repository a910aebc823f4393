/* The pages that show what a command prints. They run the command, so the two can never disagree. */
#include <string.h>

#include "console/console.h"
#include "db/session/command.h"

/* It answers with an array of the lines, each of which is JSON. */
static void send_output(gem_request *request, const char *const *words)
{
    char *error;
    char *lines = gempool_private_command_output(gem_context(), gem_setting("home", NULL), words, &error);

    /* status prints its report, and then fails, when a gem is not running. */
    if (error != NULL && lines[0] == '\0')
        gem_refuse(request, 503, "%s", error);
    for (char *end = lines; (end = strchr(end, '\n')) != NULL;)
        *end = end[1] != '\0' ? ',' : ' ';

    const char *array = gem_format("[%s]", lines);
    gem_reply_bytes(request, "application/json", array, strlen(array));
}

static void show_report(gem_request *request)
{
    send_output(request, (const char *const[]){gem_request_route_data(request), "--json", NULL});
}

static void show_conflicts(gem_request *request)
{
    const char *since = gem_format("--since=%s", gem_param_string_or(request, "since", "1h"));

    send_output(request, (const char *const[]){"conflicts", "--json", "--top=50", since, NULL});
}

void report_routes(gem_app *app)
{
    gem_route_data(gem_route(app, "GET", "/api/status", show_report), "status");
    gem_route_data(gem_route(app, "GET", "/api/sessions", show_report), "sessions");
    gem_route_data(gem_route(app, "GET", "/api/locks", show_report), "locks");
    gem_route(app, "GET", "/api/conflicts", show_conflicts);
}
