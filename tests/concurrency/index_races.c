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
               {"next.code, name", true}};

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
    return from;
}

/* How many entries of the index have that element and key, in the place that its paths give. */
static int count_in_place(gem_object *index, const char *paths, gem_value key, gem_value element)
{
    gem_cursor *each = gem_scan(index);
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
        elements++;
        if (count_in_place(index, paths, gem_cursor_key(each), element) != 1)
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
    if (choice < 12)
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
    collections[0] = gem_new_dict();
    collections[1] = things[0];
    collections[2] = gem_new_bag();
    for (int i = 0; i < 3 * INDEXES; i++) {
        int choice = pick(4);
        gem_add(all, collections[i % 3]);
        if (choice == 0)
            turn_into_format_1(make_index(collections[i % 3], i / 3));
        else if (choice == 1)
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
