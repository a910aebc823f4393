/* An application in C with a collection, for changes.c. */
#include <gempool.h>

static void add(gem_request *request)
{
    gem_reply_object(request, gem_create_from(request, "notes", GEM_LIST("text", "stars", "owner"),
                                              GEM_FIELD("owner", "me")));
}

static void change(gem_request *request)
{
    gem_object *note = gem_record("notes", gem_param(request, "id"));

    gem_update_from(request, note, GEM_LIST("stars"));
    gem_reply_object(request, note);
}

void gem_app_init(gem_app *app)
{
    gem_declaration *notes = gem_declare_collection("notes");

    gem_declare_field(notes, "text", "string");
    gem_declare_field(notes, "stars", "integer", .max = gem_int(5), .optional = true);
    gem_declare_field(notes, "owner", "string");
    gem_declare_field(notes, "origin", "string", .private = true, .default_value = gem_string("web"));
    gem_route(app, "POST", "/notes", add);
    gem_route(app, "POST", "/notes/:id", change);
}
