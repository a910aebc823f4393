/* The declarations are this process's. The server's code has none, so the loader has only the stored ones. */
#include "tests/control/load/shop.h"

struct test_home *home;

gem_declaration *shop_declare_items(void)
{
    gem_declaration *items = gem_declare_collection("items");

    gem_declare_field(items, "name", "string", .unique = true);
    gem_declare_field(items, "note", "text", .optional = true);
    gem_declare_field(items, "stock", "integer", .default_value = gem_int(7));
    gem_declare_field(items, "unit_price", "number", .optional = true);
    gem_declare_field(items, "sold", "boolean", .optional = true);
    gem_declare_field(items, "due", "time", .optional = true);
    gem_declare_field(items, "tags", "list", .of = "string");
    gem_declare_field(items, "extra", "json", .optional = true);
    gem_declare_field(items, "owner", "ref", .to = "users", .optional = true, .on_delete = "cascade");
    gem_declare_field(items, "parent", "ref", .to = "items", .optional = true);
    gem_declare_field(items, "cost", "integer", .optional = true, .private = true);
    gem_declare_index(items, "stock");
    gem_declare_index(items, "tags");
    gem_declare_search(items, "name", NULL);
    return items;
}

void shop_open(void)
{
    gem_declaration *users = gem_declare_collection("users");
    gem_declaration *rings = gem_declare_collection("rings");

    home = test_home_new();
    GEMPOOL_OK(home, "register", "shop", "--ports", test_format("%d", test_free_ports(1)), "--app",
               file_with("shop.lua", "require('gempool').route('GET', '/', function() return 'shop' end)\n"));
    gem_login(home->path);
    gem_declare_field(users, "email", "email", .unique = true);
    gem_declare_field(users, "password", "password", .optional = true);
    gem_declare_field(rings, "next", "ref", .to = "rings");
    gem_declare_field(rings, "others", "list", .of = "ref", .to = "rings");
    shop_declare_items();
    gem_apply_declarations();
}

const char *file_with(const char *name, const char *text)
{
    const char *path = test_format("%s/%s", test_folder(), name);

    test_write_file(path, text);
    return path;
}

int64_t visible(const char *collection)
{
    gem_abort();
    return gem_count(gem_select(collection));
}

int64_t stored(const char *collection)
{
    gem_abort();
    return gem_size(gem_get_object(gem_root(), collection));
}
