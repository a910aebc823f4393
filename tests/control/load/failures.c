/* A load of many transactions gives all its rows or none, whatever is killed and whoever writes meanwhile. */
#include <gempool/exception.h>
#include <gempool/lock.h>
#include <signal.h>
#include <stdio.h>

#include "db/collections/stored.h"
#include "tests/control/load/shop.h"

enum {
    ROWS = 5000
};

/* Each item's parent is the next, and the last one's is the first. */
static const char *many_items(const char *last_line)
{
    const char *path = test_format("%s/items.csv", test_folder());
    FILE *file = fopen(path, "w");

    fputs("id,name,stock,tags,parent\n", file);
    for (int i = 1; i <= ROWS; i++)
        fprintf(file, "%d,item %d,1,tea,%d\n", i, i, i % ROWS + 1);
    fputs(last_line, file);
    fclose(file);
    return path;
}

static gem_object *state(void)
{
    gem_abort();
    return gem_get_object(collection_states(false), "items");
}

static gem_object *journal(void)
{
    return gem_get_object(state(), "load");
}

static void hold(gem_object *object)
{
    ck_assert_int_le(gem_lock_wait(object, GEM_READ_LOCK, 30000), GEM_DIRTY);
    gem_abort();
}

/* Starts a load and waits for some of its rows. Until this session unlocks or loses its locks, it cannot end.
 */
static struct test_process start_load(int64_t rows)
{
    int64_t before = stored("items");
    gem_object *dict = gem_get_object(gem_root(), "items");

    hold(dict);

    struct test_process loader = GEMPOOL_SPAWN(home, "load", "shop", "items", many_items(""));
    WAIT_UNTIL(journal() != NULL);
    hold(state());
    gem_unlock(dict);
    WAIT_UNTIL(stored("items") >= before + rows);
    return loader;
}

static void end_loader(struct test_process loader)
{
    kill(loader.pid, SIGKILL);
    ck_assert_int_eq(test_finish(loader).status, 128 + SIGKILL);
    gem_unlock_all();
}

static gem_object *create_item(const char *name)
{
    for (;;) {
        gem_abort();

        gem_object *item = gem_create("items", GEM_FIELD("name", name), GEM_FIELD("stock", 100));
        if (gem_commit())
            return item;
    }
}

static void assert_only(int64_t count)
{
    ck_assert_ptr_null(journal());
    ck_assert_int_eq(stored("items"), count);
    ck_assert_int_eq(visible("items"), count);
    GEMPOOL_OK(home, "verify");
}

static void refer_to(void *data)
{
    gem_create("items", GEM_FIELD("name", "child"), GEM_FIELD("parent", *(gem_value *)data));
}

START_TEST(rows_are_hidden_until_all_are_there)
{
    struct test_process loader = start_load(ROWS);
    gem_object *mine = create_item("an item of my own");

    ck_assert_int_gt(gem_get_int(mine, "id"), ROWS);
    ck_assert_int_eq(visible("items"), 1);
    ck_assert_int_eq(gem_sum(gem_select("items"), "stock").integer, 100);
    ck_assert_int_eq(gem_count(gem_where(gem_select("items"), "tags", "has", "tea")), 0);
    ck_assert(gem_query_next(gem_select("items")) == mine);
    ck_assert(gem_query_next(gem_limit(gem_search(gem_select("items"), "item"), 1)) == mine);
    ck_assert_int_eq(gem_count(gem_search(gem_select("items"), "item")), 1);
    ck_assert_ptr_null(gem_record("items", 1));

    gem_value hidden[] = {gem_int(1), gem_get(gem_get_object(gem_root(), "items"), 1)};
    for (int i = 0; i < 2; i++)
        ASSERT_CONTAINS(gem_exception_message(gem_guard(refer_to, NULL, &hidden[i])), "must be a record");
    GEMPOOL_OK(home, "verify");
    gem_unlock_all();
    test_succeeded(test_finish(loader), "load");
    assert_only(ROWS + 1);
}
END_TEST

START_TEST(a_transaction_that_passed_over_hidden_rows_conflicts_with_their_showing)
{
    struct test_process loader = start_load(ROWS);

    WAIT_UNTIL(
        (gem_abort(), gem_has(gem_get_object(gem_get_object(gem_root(), "items"), ROWS - 1), "parent")));
    gem_abort();
    gem_set_option(GEM_OPTION_ISOLATION, GEM_SERIALIZABLE);
    gem_set(gem_root(), "counted", gem_count(gem_where(gem_select("items"), "stock", "=", 1)));
    gem_unlock_all();
    test_succeeded(test_finish(loader), "load");
    ck_assert(!gem_commit());
}
END_TEST

START_TEST(a_fault_in_the_last_row_undoes_the_rest)
{
    const char *const lines[] = {"9999,item 1,1,,\n", "9999,other,1,,9998\n", "9999,other,x,,\n"};

    LOAD_OK("items", file_with("earlier.csv", "id,name\n9000,earlier\n"));

    struct test_outcome outcome = LOAD("items", many_items(lines[_i]));
    ASSERT_CONTAINS(outcome.err, test_format("row %d, column", ROWS + 2));
    ck_assert_int_eq(outcome.status, 1);
    assert_only(1);
}
END_TEST

START_TEST(an_interrupted_load_undoes_itself)
{
    signal(SIGINT, SIG_DFL);

    struct test_process loader = start_load(1);
    kill(loader.pid, SIGINT);
    WAIT_UNTIL((gem_abort(), gem_get_bool(journal(), "undoing")) || stored("items") == 0);
    gem_unlock_all();

    struct test_outcome outcome = test_finish(loader);
    ASSERT_CONTAINS(outcome.err, "interrupted\nNothing was loaded.\n");
    ck_assert_int_eq(outcome.status, 1);
    assert_only(0);
}
END_TEST

START_TEST(the_next_load_undoes_a_killed_one_and_keeps_what_others_wrote)
{
    struct test_process loader = start_load(_i == 0 ? 1 : ROWS);
    gem_object *mine = create_item("mine");

    end_loader(loader);
    ck_assert_int_eq(visible("items"), 1);
    LOAD_OK("items", many_items(""));
    assert_only(ROWS + 1);
    ck_assert_str_eq(gem_get_string(mine, "name"), "mine");
}
END_TEST

START_TEST(the_maintenance_gem_undoes_a_killed_load)
{
    GEMPOOL_OK(home, "start", "shop");

    struct test_process loader = start_load(ROWS / 2);
    create_item("mine");
    end_loader(loader);
    WAIT_UNTIL(journal() == NULL);
    assert_only(1);
    create_item("item 1");
}
END_TEST

static void kill_the_stone(void)
{
    pid_t stone = test_home_pid(home, "stone");

    ck_assert(test_process_is_ours(stone));
    kill(stone, SIGKILL);
    WAIT_UNTIL(!test_process_alive(stone));
    gem_logout(gem_use(NULL));
}

START_TEST(a_load_goes_on_with_a_new_stone)
{
    struct test_process loader = start_load(1 + _i * (ROWS - 1));

    kill_the_stone();
    test_succeeded(test_finish(loader), "load");
    gem_login(home->path);
    assert_only(ROWS);
    ck_assert_int_eq(gem_count(gem_where_missing(gem_select("items"), "parent", true)), 0);
}
END_TEST

START_TEST(a_loader_that_comes_back_too_late_adds_nothing)
{
    struct test_process loader = start_load(1);

    kill(loader.pid, SIGSTOP);
    kill_the_stone();
    LOAD_OK("items", file_with("other.csv", "name\nother\n"));
    kill(loader.pid, SIGCONT);

    struct test_outcome outcome = test_finish(loader);
    ASSERT_CONTAINS(outcome.err, "taken for abandoned\nNothing was loaded.\n");
    gem_login(home->path);
    assert_only(1);
}
END_TEST

START_TEST(a_second_load_waits_for_the_first)
{
    struct test_process first = start_load(1);
    struct test_process second =
        GEMPOOL_SPAWN(home, "load", "shop", "items", file_with("other.csv", "name\nother\n"));

    WAIT_UNTIL(test_read_file(second.err_path) != NULL &&
               strstr(test_read_file(second.err_path), "Waiting") != NULL);
    gem_unlock_all();
    test_succeeded(test_finish(first), "the first load");
    test_succeeded(test_finish(second), "the second load");
    assert_only(ROWS + 1);
}
END_TEST

START_TEST(a_new_declaration_ignores_hidden_rows_and_fails_their_load)
{
    struct test_process loader = start_load(1);

    kill(loader.pid, SIGSTOP);
    gem_unlock_all();
    gem_declare_field(shop_declare_items(), "colour", "string");
    gem_apply_declarations();
    kill(loader.pid, SIGCONT);
    ASSERT_CONTAINS(test_finish(loader).err, "the declaration of items was changed");
    assert_only(0);
}
END_TEST

Suite *test_suite(void)
{
    Suite *suite = suite_create("load: failures");
    TCase *tests = test_case(suite, "failures");

    tcase_add_checked_fixture(tests, shop_open, NULL);
    tcase_add_test(tests, rows_are_hidden_until_all_are_there);
    tcase_add_test(tests, a_transaction_that_passed_over_hidden_rows_conflicts_with_their_showing);
    tcase_add_loop_test(tests, a_fault_in_the_last_row_undoes_the_rest, 0, 3);
    tcase_add_test(tests, an_interrupted_load_undoes_itself);
    tcase_add_loop_test(tests, the_next_load_undoes_a_killed_one_and_keeps_what_others_wrote, 0, 2);
    tcase_add_test(tests, the_maintenance_gem_undoes_a_killed_load);
    tcase_add_loop_test(tests, a_load_goes_on_with_a_new_stone, 0, 2);
    tcase_add_test(tests, a_loader_that_comes_back_too_late_adds_nothing);
    tcase_add_test(tests, a_second_load_waits_for_the_first);
    tcase_add_test(tests, a_new_declaration_ignores_hidden_rows_and_fails_their_load);
    return suite;
}
