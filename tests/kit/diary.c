/* An application that shows what the kit does to it: the time, its runs, its cookies and its chores. */
#include <gempool.h>
#include <stdatomic.h>

enum {
    HOUR_MS = 3600 * 1000
};

/* A global outlives a transaction that is thrown away, and a slot does not. */
static atomic_int runs;

static int64_t count(const char *name)
{
    int64_t value = gem_get_int_or(gem_root(), name, 0) + 1;

    gem_set(gem_root(), name, value);
    return value;
}

static void show_time(gem_request *request)
{
    gem_reply_field(request, "now", gem_now_ms());
    gem_reply_field(request, "greeting", gem_setting("greeting", NULL));
}

static void count_runs(gem_request *request)
{
    gem_reply_field(request, "runs", ++runs);
    gem_reply_field(request, "commits", count("requests"));
}

static void echo(gem_request *request)
{
    gem_value body = gem_request_body(request);
    const char *note = gem_request_header(request, "X-Note");

    gem_reply_header(request, "X-Note", note != NULL ? note : "none");
    gem_reply_bytes(request, "application/octet-stream", body.bytes, body.size);
}

static void show_cookies(gem_request *request)
{
    const char *cookies = gem_request_header(request, "Cookie");

    if (gem_has_param(request, "set"))
        gem_reply_header(request, "Set-Cookie", gem_param_string(request, "set"));
    gem_reply_text(request, cookies != NULL ? cookies : "");
}

static void submit(gem_request *request)
{
    gem_submit(gem_param_string(request, "kind"), gem_param_int_or(request, "more", 0),
               .delay_ms = gem_param_int_or(request, "delay", 0));
}

static gem_value chain(gem_value more, void *data)
{
    (void)data;
    count("links");
    gem_set(gem_root(), "task runs", ++runs);
    if (gem_as_int(more) > 0)
        gem_submit("chain", gem_as_int(more) - 1);
    return more;
}

static gem_value fail(gem_value argument, void *data)
{
    (void)argument, (void)data;
    gem_raise(GEM_ERROR, "caf\xc3\xa9 \xff");
}

static bool tick(void *data)
{
    (void)data;
    count("ticks");
    gem_set(gem_root(), "job runs", ++runs);
    return true;
}

static void note_greeting(gem_object *root)
{
    gem_set(root, "greeting", gem_setting("greeting", NULL));
}

void gem_app_init(gem_app *app)
{
    if (gem_setting("greeting", NULL) != NULL)
        gem_migration(app, "note the greeting", note_greeting);
    if (gem_setting("broken", NULL) != NULL)
        gem_raise(GEM_ERROR, "it was set to be broken");
    gem_route(app, "GET", "/time", show_time);
    gem_route(app, "POST", "/runs", count_runs);
    gem_route(app, "PUT", "/echo", echo);
    gem_route(app, "POST", "/cookies/*rest", show_cookies);
    gem_route(app, "POST", "/tasks/:kind", submit);
    gem_task_kind(app, "chain", chain, NULL, .resource = "special");
    gem_task_kind(app, "fail", fail, NULL, .attempts = 2);
    gem_periodic(app, "tick", HOUR_MS, tick, NULL);
}
