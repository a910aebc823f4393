/*
 * The application that wrote the repositories in formats/. released.c runs it on them again, so add new
 * migrations and change none.
 */
#include <gempool.h>
#include <math.h>
#include <string.h>

#define CENTURY_MS ((int64_t)36500 * 24 * 3600 * 1000)

enum {
    LONG_SIZE = 10000, /* more than a page */
    SQUARES = 300      /* likewise */
};

static gem_object *put(gem_object *root, const char *name, gem_object *object)
{
    gem_set(root, name, object);
    return object;
}

static void make_values(gem_object *root)
{
    gem_object *values = put(root, "values", gem_new_object("Values"));
    static char text[LONG_SIZE + 1];

    gem_set(values, "nil", gem_nil());
    gem_set_bool(values, "false", false);
    gem_set_bool(values, "true", true);
    gem_set(values, "least", INT64_MIN);
    gem_set(values, "most", INT64_MAX);
    gem_set(values, "tenth", 0.1);
    gem_set(values, "nan", gem_double(NAN));
    gem_set(values, "text", "na\xc3\xafve \"\xf0\x9f\x92\x8e\"\n");
    gem_set(values, "bytes", gem_bytes("\0\xff\x80", 3));
    gem_set(values, "self", values);
    gem_set(values, "root", root);
    gem_set(root, "long", (const char *)memset(text, 'x', LONG_SIZE));
}

static void make_collections(gem_object *root)
{
    gem_object *squares = put(root, "squares", gem_new_array());
    gem_object *dict = put(root, "dict", gem_new_dict());
    gem_object *queue = put(root, "queue", gem_new_queue());
    gem_object *bag = put(root, "bag", gem_new_bag());

    for (int i = 0; i < SQUARES; i++)
        gem_add(squares, i * i);
    gem_set(dict, -7, "minus seven");
    gem_set(dict, 7, "seven");
    gem_set(dict, "7", squares);
    gem_add(queue, "first");
    gem_add(queue, "second");
    gem_add(bag, "twice");
    gem_add(bag, "twice");
    gem_add(bag, 1.5);
    gem_counter_add(put(root, "counter", gem_new_counter()), -42);
}

static void make_staff(gem_object *root)
{
    static const char *const names[] = {"Cy", "Al", "Bo"};
    gem_object *staff = put(root, "staff", gem_new_dict());
    gem_object *team = put(root, "team", gem_new_bag());
    gem_object *department = gem_new_object("Department");

    gem_set(department, "name", "Sales");
    for (int i = 0; i < 3; i++) {
        gem_object *person = gem_new_object("Person");
        gem_set(person, "name", names[i]);
        gem_set(person, "pay", 300 - 100 * i);
        gem_set(person, "department", department);
        gem_set(staff, i, person);
        gem_add(team, person);
    }
    gem_new_index(staff, "by name", "name", .unique = true);
    gem_new_index(team, "by pay", "department.name, pay");
    put(root, "dropped", gem_new_index(staff, "dropped", "pay"));
    gem_drop_index(staff, "dropped");
}

static void make_objects(gem_object *root)
{
    make_values(root);
    make_collections(root);
    make_staff(root);
    put(root, "garbage", gem_new_object("Garbage"));
}

static void submit_tasks(gem_object *root)
{
    gem_remove(root, "garbage");
    gem_log_object(GEM_LOG_WARNING, "specimen", gem_get(root, "dict"), "an entry with an object");
    put(root, "done", gem_submit("double", 21, .id = "done"));
    gem_cancel_task(put(root, "failed", gem_submit("double", 0, .id = "failed")));
    put(root, "queued", gem_submit("double later", 50, .id = "queued"));
}

static void add_to_cart(void *item)
{
    if (!gem_has(gem_park(), "items"))
        gem_set(gem_root(), "order", put(gem_park(), "items", gem_new_array()));
    gem_add(gem_get_object(gem_park(), "items"), (const char *)item);
}

static void open_cart(gem_object *root)
{
    gem_continuation *cart = gem_new_continuation("cart");

    gem_within(cart, GEM_LATEST, add_to_cart, "A");
    gem_within(cart, GEM_LATEST, add_to_cart, "B");
    gem_set(root, "before the change", gem_timestamp());
}

/* The open continuation keeps the old value in the history tree. */
static void change(gem_object *root)
{
    gem_counter_add(gem_get_object(root, "counter"), 100);
}

static gem_value twice(gem_value input, void *data)
{
    (void)data;
    return gem_int(2 * gem_as_int(input));
}

void gem_app_init(gem_app *app)
{
    gem_task_kind(app, "double", twice, NULL, .keep_ms = CENTURY_MS, .keep_failed_ms = CENTURY_MS);
    gem_task_kind(app, "double later", twice, NULL, .resource = "later");
    gem_migration(app, "objects", make_objects);
    gem_migration(app, "tasks", submit_tasks);
    gem_migration(app, "continuation", open_cart);
    gem_migration(app, "change", change);
}
