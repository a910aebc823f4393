/*
 * The application for the tests of pages and uploads. Its templates but one are files that the tests write.
 */
#include <gempool.h>
#include <stdio.h>
#include <unistd.h>

static void create(gem_object *root)
{
    gem_set(root, "items", gem_new_array());
    gem_set(root, "files", gem_new_array());
    gem_set(root, "name", "R&D");
    gem_set(root, "mail", gem_render("own.txt", root));
}

static void add_item(gem_request *request)
{
    gem_add(gem_get_object(gem_root(), "items"), gem_param_string(request, "item"));
    gem_reply_cookie(request, "last", gem_param(request, "item"));
    gem_redirect(request, "/pages/items.html");
}

static void show_page(gem_request *request)
{
    gem_reply_page(request, gem_param(request, "name"), gem_root());
}

static void show_rendered(gem_request *request)
{
    gem_reply_text(request, gem_render(gem_param(request, "name"), gem_root()).string);
}

static gem_value write_mail(gem_value user, void *data)
{
    (void)data;
    return gem_render("own.txt", user);
}

static void show_mail(gem_request *request, gem_object *task)
{
    gem_reply_object(request, gem_task_result(task));
}

static void order_mail(gem_request *request)
{
    gem_await_task(request, gem_submit("mail", gem_root()), 30000, show_mail);
}

/* A form that carries its web session's token. */
static void show_form(gem_request *request)
{
    gem_reply_page(request, "form.html", NULL);
}

static void take_form(gem_request *request)
{
    gem_set(gem_web_session(request), "file", gem_param_upload(request, "file"));
    gem_reply_text(request, "taken");
}

static gem_value last_item(gem_request *request, const char *name)
{
    return gem_string(gem_cookie(request, name));
}

static void show_client(gem_request *request)
{
    gem_reply_field(request, "address", gem_request_address(request));
    gem_reply_field(request, "https", gem_request_is_https(request));
}

/* Once it has written, it adds a line to the file GATE.ran, and waits while GATE exists. */
static void upload(gem_request *request)
{
    gem_object *files = gem_get_object(gem_root(), "files");
    const char *gate = gem_param_string(request, "gate");
    FILE *ran = fopen(gem_format("%s.ran", gate), "ae");

    gem_reply_field(request, "id", gem_size(files));
    gem_add(files, gem_param_upload(request, "file"));
    if (ran != NULL) {
        fputs("\n", ran);
        fclose(ran);
    }
    while (access(gate, F_OK) == 0)
        usleep(1000);
}

static void download(gem_request *request)
{
    gem_object *files = gem_get_object(gem_root(), "files");
    int64_t id = gem_param_int(request, "id");

    if (id < 0 || id >= gem_size(files))
        gem_refuse(request, 404, "no such file");

    gem_object *file = gem_get_object(files, id);
    gem_value content = gem_get_bytes(file, "bytes");
    gem_reply_bytes(request, gem_get_string(file, "type"), content.bytes, content.size);
    gem_reply_attachment(request, gem_get_string(file, "name"));
}

void gem_app_init(gem_app *app)
{
    gem_template(app, "own.txt", "Dear {{name}}, see {{@prefix}}/");
    gem_template_value(app, "last", last_item);
    gem_task_kind(app, "mail", write_mail, NULL);
    gem_migration(app, "create", create);
    gem_route(app, "POST", "/items", add_item);
    gem_route(app, "GET", "/pages/*name", show_page);
    gem_route(app, "GET", "/rendered/*name", show_rendered);
    gem_route(app, "POST", "/mail", order_mail);
    gem_route(app, "GET", "/form", show_form);
    gem_route(app, "POST", "/form", take_form);
    gem_route(app, "GET", "/client", show_client);
    gem_route(app, "POST", "/files", upload);
    gem_route(app, "GET", "/files/:id", download);
}
