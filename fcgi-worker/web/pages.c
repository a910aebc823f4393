/* Gives an application its templates, and fills them into replies and strings. */
#include "fcgi-worker/web/pages.h"

#include <gempool/memory.h>
#include <gempool/reply.h>

#include "db/core/log.h"
#include "fcgi-worker/app/app.h"
#include "fcgi-worker/http/reply.h"
#include "fcgi-worker/http/text.h"
#include "fcgi-worker/templates/library.h"
#include "fcgi-worker/templates/render.h"

struct rendering {
    struct filling filling;
    const char *type;
    gem_value text;
};

static bool for_lua;

void pages_use_lua_conventions(void)
{
    for_lua = true;
}

static void raise_if(const char *error)
{
    if (error != NULL)
        gem_raise(GEM_USAGE_ERROR, "%s", error);
}

void pages_open(gem_app *app)
{
    json_t *files = json_object_get(app->launch->document, "templates");
    const char *name;
    json_t *text;

    app->templates = library_new(app);
    json_object_foreach (files, name, text) {
        gem_template(app, name, json_string_value(text));
    }
}

void pages_close(gem_app *app)
{
    raise_if(library_link(app->templates));
}

void gem_template(gem_app *app, const char *name, const char *text)
{
    app_check_declaration(app, "gem_template", name != NULL && text != NULL);
    raise_if(library_add(app->templates, name, slice_of_text(text)));
}

void gem_template_value(gem_app *app, const char *name, gem_template_source *source)
{
    app_check_declaration(app, "gem_template_value", name != NULL && source != NULL);
    raise_if(library_add_source(app->templates, name, source));
}

static void fill_and_copy(void *data)
{
    struct rendering *rendering = data;
    const struct buffer *output = &rendering->filling.output;

    template_fill(&rendering->filling);
    if (rendering->filling.request != NULL) {
        reply_set_body(rendering->filling.request, rendering->type, buffer_slice(output));
        return;
    }

    char *copy = gem_alloc(output->size + 1);
    if (output->size > 0)
        memcpy(copy, output->data, output->size);
    rendering->text = gem_string_sized(copy, output->size);
}

static void free_output(void *data)
{
    const struct rendering *rendering = data;

    talloc_free(rendering->filling.output.data);
}

/* Into the request's reply or, without a request, the result. */
static gem_value fill(gem_request *request, const char *name, gem_value data)
{
    const gem_app *app = app_loaded();

    require(name, "a template's name");
    if (app == NULL || app->init != NULL)
        gem_raise(GEM_USAGE_ERROR, "templates can be filled only in a gem, once gem_app_init has returned");

    const struct template *template = library_find(app->templates, name);
    if (template == NULL)
        gem_raise_hint(GEM_USAGE_ERROR,
                       "give its whole name, such as cart.html; new files need gempool restart",
                       "there is no template called %s", name);

    const char *extension = template_extension(template);
    bool plain = strcmp(extension, ".txt") == 0;
    const char *markup =
        strcmp(extension, ".xml") == 0 ? "application/xml; charset=utf-8" : "text/html; charset=utf-8";
    struct rendering rendering = {{template, data, !plain, for_lua, request, router_prefix(app->router), {0}},
                                  plain ? TYPE_TEXT : markup,
                                  gem_nil()};
    gem_ensure(fill_and_copy, free_output, &rendering);
    return rendering.text;
}

void gem_reply_page_with(gem_request *request, const char *name, gem_value data)
{
    require(request, "gem_reply_page's request");
    reply_change(request);
    fill(request, name, data);
}

gem_value gem_render_with(const char *name, gem_value data)
{
    return fill(NULL, name, data);
}
