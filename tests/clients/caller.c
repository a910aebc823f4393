/* An application that calls the clients from every place, allowed or not. A task's argument is a URL. */
#include <gempool.h>

static gem_value fetch(gem_value url, void *data)
{
    (void)data;
    /* Logging must leave the step its temporary object space. */
    gem_log(GEM_LOG_DEBUG, "fetching");
    return gem_http_text(gem_http(gem_as_string(url), .timeout_ms = 50000));
}

static void fetch_in_transaction(void *url)
{
    gem_http(url);
}

static gem_value transact(gem_value url, void *data)
{
    (void)data;
    gem_transact(fetch_in_transaction, (void *)gem_as_string(url));
    return gem_nil();
}

static gem_value mail_and_fail(gem_value server, void *data)
{
    (void)data;
    gem_mail(gem_as_string(server), .from = "shop@example.org", .to = GEM_LIST("ann@example.org"),
             .text = "hello", .no_tls = true);
    gem_raise(GEM_ERROR, "failing after the mail has gone");
}

static void fetch_in_request(gem_request *request)
{
    gem_http(gem_param_string(request, "url"));
}

void gem_app_init(gem_app *app)
{
    gem_route(app, "POST", "/fetch", fetch_in_request);
    gem_task_kind(app, "fetch", NULL, NULL, .forked = fetch, .attempts = 1);
    gem_task_kind(app, "hasty", NULL, NULL, .forked = fetch, .attempts = 1, .timeout_ms = 200);
    gem_task_kind(app, "unforked", fetch, NULL, .attempts = 1);
    gem_task_kind(app, "transact", NULL, NULL, .forked = transact, .attempts = 1);
    gem_task_kind(app, "mail", NULL, NULL, .forked = mail_and_fail, .attempts = 2);
}
