/*
 * Sessions take turns at random, changing elements, objects on their paths and the indexes themselves. After
 * each change and each commit, every index must be what its collection says. Values are few, so that a change
 * often leaves an entry where it was.
 */
#include "db/objects/layout.h"
#include "db/objects/table.h"
#include "tests/concurrency/rivals.h"

enum {
    SEEDS = 12,
    STEPS = 500,
    THINGS = 6,
    KEYS = 3
};

static const struct {
    const char *paths;
    bool unique;
} indexes[] = {{"name", false},
               {"code", true},
               {"next.name, code", false},
               {"next.next.name", false},
               {"next.code, name", true},
               {"list[].name, code desc", false},
               {"likes", false}};

enum {
    INDEXES = sizeof indexes / sizeof *indexes
};

static uint64_t seed;
static gem_object *things[THINGS];
static gem_object *collections[3]; /* a dict, a dict that is also one of the things, and a bag */

static int pick(int limit)
{
    return (int)test_random(&seed, (uint32_t)limit);
}

static gem_value at_path(gem_value from, const char *path)
{
    char *rest = test_format("%s", path);

    for (const char *name; (name = strsep(&rest, ".")) != NULL;)
        from = from.type == GEM_REFERENCE ? gem_get(from.object, name) : gem_nil();
    return strcmp(path, "likes") == 0 && from.type == GEM_REFERENCE ? gem_int(gem_counter_value(from.object))
                                                                    : from;
}

/* How many entries of a scan have that element and key, in the place that its paths give. */
static int count_among(gem_cursor *each, const char *paths, gem_value key, gem_value element)
{
    char *rest = test_format("%s", paths);
    int count = 0;

    for (const char *path; (path = strsep(&rest, ",")) != NULL;) {
        gem_value part = at_path(element, path + strspn(path, " "));
        gem_scan_where(each, part.type == GEM_NIL ? GEM_MISSING : GEM_EQUAL, part);
    }
    while (gem_next(each))
        count += gem_equal(gem_cursor_value(each), element) && gem_equal(gem_cursor_key(each), key);
    return count;
}

/* For the index over a list: how many entries the element should have, or -1 if one is not in its place. */
static int count_in_places(gem_object *index, gem_value key, gem_value element)
{
    gem_object *list = gem_as_object(at_path(element, "list"));
    int64_t size = list != NULL ? gem_size(list) : 0;
    unsigned seen = 0;

    for (int64_t i = 0; i < size || i == 0; i++) {
        gem_value name = size > 0 ? at_path(gem_get(list, i), "name") : gem_nil();
        gem_cursor *each =
            gem_scan_where(gem_scan(index), name.type == GEM_NIL ? GEM_MISSING : GEM_EQUAL, name);
        if (count_among(each, "code", key, element) != 1)
            return -1;
        seen |= name.type == GEM_NIL ? 4 : 1U << name.integer;
    }
    return __builtin_popcount(seen);
}

static void check_index(gem_object *collection, gem_object *index, const char *paths)
{
    bool is_bag = gem_kind_of(collection) == GEM_BAG;
    gem_value last = gem_nil();
    int64_t elements = 0;
    int64_t entries = 0;

    for (gem_cursor *each = gem_scan(collection); gem_next(each);) {
        gem_value element = gem_cursor_value(each);
        if (is_bag && gem_equal(element, last))
            continue;
        last = element;

        bool has_list = strchr(paths, '[') != NULL;
        int count = has_list ? count_in_places(index, gem_cursor_key(each), element)
                             : count_among(gem_scan(index), paths, gem_cursor_key(each), element);
        elements += count;
        if (has_list ? count < 1 : count != 1)
            ck_abort_msg("an element is not in its place in the index by %s", paths);
    }
    for (gem_cursor *each = gem_scan(index); gem_next(each);)
        entries++;
    if (entries != elements || gem_size(index) != elements)
        ck_abort_msg("the index by %s has too many entries, or the wrong size", paths);
}

static void check_indexes(void)
{
    for (int i = 0; i < 3 * INDEXES; i++) {
        gem_object *index = gem_index(collections[i % 3], indexes[i / 3].paths);
        if (index != NULL)
            check_index(collections[i % 3], index, indexes[i / 3].paths);
    }
}

static void change_slot(gem_object *thing)
{
    const char *slot = (const char *[]){"name", "code", "next", "next", "other"}[pick(5)];

    if (pick(5) == 0)
        gem_remove(thing, slot);
    else if (strcmp(slot, "next") == 0)
        gem_set(thing, slot, things[pick(THINGS)]);
    else
        gem_set(thing, slot, pick(strcmp(slot, "code") == 0 ? 8 : 2));
}

static void change_list(gem_object *thing)
{
    gem_object *list = gem_get_object(thing, "list");
    int choice = pick(6);

    if (choice == 0)
        gem_counter_add(gem_get_object(thing, "likes"), 1);
    else if (choice < 3 && gem_size(list) < 4)
        gem_add(list, things[pick(THINGS)]);
    else if (choice < 5 && gem_size(list) > 0)
        gem_set(list, pick((int)gem_size(list)), things[pick(THINGS)]);
    else
        gem_pop(list);
}

static void change_collection(gem_object *collection)
{
    gem_value element = pick(8) == 0 ? gem_int(7) : gem_reference(things[pick(THINGS)]);
    bool is_bag = gem_kind_of(collection) == GEM_BAG;

    if (pick(5) < 2)
        gem_remove(collection, is_bag ? element : gem_int(pick(KEYS)));
    else if (is_bag)
        gem_add(collection, element);
    else
        gem_set(collection, pick(KEYS), element);
}

static gem_object *make_index(gem_object *collection, int which)
{
    return gem_new_index(collection, indexes[which].paths, indexes[which].paths,
                         .unique = indexes[which].unique);
}

static void change(void *data)
{
    gem_object *collection = collections[pick(3)];
    int which = pick(INDEXES);
    int choice = pick(20);

    (void)data;
    if (choice < 4)
        change_list(things[1 + pick(THINGS - 1)]);
    else if (choice < 13)
        change_slot(things[pick(THINGS)]);
    else if (choice < 19)
        change_collection(collection);
    else if (!gem_drop_index(collection, indexes[which].paths))
        make_index(collection, which);
}

/* The collection must be empty. */
static void turn_into_format_1(gem_object *index)
{
    struct found found = find_object(transaction_of(first), index, READ_UNCHECKED);

    put_first_record(&found, (struct header){.kind = GEM_INDEX}, read_rest(&found.rest));
}

static void set_up(void)
{
    gem_object *all = gem_new_array();

    gem_set(gem_root(), "all", all);
    for (int i = 0; i < THINGS; i++) {
        things[i] = i < 2 ? object_new(GEM_DICT | TRAIT_TABLE, NULL) : gem_new_object("Thing");
        gem_add(all, things[i]);
    }
    for (int i = 1; i < THINGS; i++) {
        gem_set(things[i], "list", gem_new_array());
        gem_set(things[i], "likes", gem_new_counter());
    }
    collections[0] = gem_new_dict();
    collections[1] = things[0];
    collections[2] = gem_new_bag();
    for (int i = 0; i < 3 * INDEXES; i++) {
        int choice = pick(4);
        gem_add(all, collections[i % 3]);
        if (choice == 0 && i / 3 < INDEXES - 2)
            turn_into_format_1(make_index(collections[i % 3], i / 3));
        else if (choice < 2)
            make_index(collections[i % 3], i / 3);
    }
    rivals_catch_up();
}

START_TEST(indexes_stay_right_whatever_races)
{
    int accepted = 0;
    int refused = 0;

    seed = (uint64_t)_i + 1;
    rivals_login(GEM_SNAPSHOT);
    set_up();
    for (int step = 0; step < STEPS; step++) {
        gem_use((gem_session *[]){first, second, third}[pick(3)]);
        if (commit_has_writes(transaction_current()) && pick(4) > 0) {
            ++*(gem_commit() ? &accepted : &refused);
            gem_abort();
        } else {
            const gem_exception *exception = gem_guard(change, NULL, NULL);
            if (exception != NULL)
                ck_assert_str_eq(gem_exception_class(exception), GEM_DUPLICATE_KEY);
        }
        check_indexes();
    }
    ck_assert_int_gt(accepted, STEPS / 10);
    ck_assert_int_gt(refused, STEPS / 100);
}

Suite *test_suite(void)
{
    Suite *suite = suite_create("concurrency/index_races");

    tcase_add_loop_test(test_case(suite, "random"), indexes_stay_right_whatever_races, 0, SEEDS);
    return suite;
}
