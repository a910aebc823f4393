/* Every release opens the repositories, backups and exports that earlier ones wrote. See formats/make. */
#include <math.h>
#include <time.h>

#include "tests/control/data/ledger.h"

static const char *const names[] = {"1"};

static struct test_home *home;

static char *fixture(int number, const char *suffix)
{
    return test_source(test_format("tests/control/data/formats/%s.%s", names[number], suffix));
}

static void unpack(int number)
{
    home = test_repository();
    shell(
        test_format("mkdir -m 700 home0; tar -C home0 --no-same-owner -xzf '%s'", fixture(number, "tar.gz")));
}

static gem_object *named(const char *name)
{
    return gem_get_object(gem_root(), name);
}

static void check_values(void)
{
    gem_object *values = named("values");

    ck_assert_str_eq(gem_class_of(values), "Values");
    ck_assert(gem_has(values, "nil") && gem_get(values, "nil").type == GEM_NIL);
    ck_assert(gem_get_bool(values, "true") && !gem_get_bool(values, "false"));
    ck_assert(gem_get_int(values, "least") == INT64_MIN && gem_get_int(values, "most") == INT64_MAX);
    ck_assert(gem_get_double(values, "tenth") == 0.1 && isnan(gem_get_double(values, "nan")));
    ck_assert_str_eq(gem_get_string(values, "text"), "na\xc3\xafve \"\xf0\x9f\x92\x8e\"\n");
    ck_assert(gem_equal(gem_get(values, "bytes"), gem_bytes("\0\xff\x80", 3)));
    ck_assert(gem_get_object(values, "self") == values && gem_get_object(values, "root") == gem_root());
    ck_assert_uint_eq(strspn(gem_get_string(gem_root(), "long"), "x"), 10000);
}

static void check_collections(void)
{
    ck_assert_int_eq(gem_size(named("squares")), 300);
    for (int64_t i = 0; i < 300; i++)
        ck_assert_int_eq(gem_get_int(named("squares"), i), i * i);
    ck_assert_str_eq(gem_get_string(named("dict"), -7), "minus seven");
    ck_assert_str_eq(gem_get_string(named("dict"), 7), "seven");
    ck_assert(gem_get_object(named("dict"), "7") == named("squares"));
    ck_assert_int_eq(gem_counter_value(named("counter")), 58);
    ck_assert_int_eq(gem_bag_count(named("bag"), "twice"), 2);
    ck_assert_int_eq(gem_size(named("bag")), 3);

    gem_add(named("queue"), "third");
    test_commit();
    ck_assert_str_eq(gem_as_string(gem_queue_take(named("queue"))), "first");
    ck_assert_str_eq(gem_as_string(gem_queue_take(named("queue"))), "second");
    ck_assert_str_eq(gem_as_string(gem_queue_take(named("queue"))), "third");
}

static char *names_in(gem_cursor *each)
{
    char *list = "";

    while (gem_next(each))
        list = test_format("%s%s ", list, gem_get_string(gem_as_object(gem_cursor_value(each)), "name"));
    return list;
}

MISUSE(take_a_name, gem_set(gem_get_object(named("staff"), 0), "name", "Al"))
MISUSE(scan_dropped, gem_next(gem_scan(named("dropped"))))

static void check_indexes(void)
{
    gem_object *by_pay = gem_index(named("team"), "by pay");

    ck_assert_str_eq(names_in(gem_scan(gem_index(named("staff"), "by name"))), "Al Bo Cy ");
    test_raises(take_a_name, NULL, "DuplicateKey", "by name");
    test_raises(scan_dropped, NULL, "UsageError", "dropped");
    gem_set(gem_get_object(gem_get_object(named("staff"), 0), "department"), "name", "Stores");
    ck_assert_str_eq(names_in(gem_scan_where(gem_scan(by_pay), GEM_EQUAL, "Stores")), "Bo Al Cy ");
    test_commit();

    /* An index of today, beside the old one. */
    gem_object *also = gem_new_index(named("staff"), "also by name", "name");
    test_commit();
    gem_set(gem_get_object(named("staff"), 0), "name", "Di");
    gem_remove(named("staff"), 1);
    test_commit();
    ck_assert_str_eq(names_in(gem_scan(also)), "Bo Di ");
    ck_assert_str_eq(names_in(gem_scan(gem_index(named("staff"), "by name"))), "Bo Di ");
}

/* Starting the application would also show if its migrations ran again. */
static void check_tasks(void)
{
    gem_object *values = named("values");

    ck_assert_int_eq(gem_get_int(named("done"), "result"), 42);
    ck_assert_str_eq(gem_get_string(named("failed"), "error"), GEM_TASK_CANCELLED);
    ck_assert_int_eq(gem_get_int(named("queued"), "state"), GEM_TASK_QUEUED);
    GEMPOOL_OK(home, "register", "specimen", "--app", test_built("tests/control/data/.libs/specimen.so"),
               "--resources", "later");
    GEMPOOL_OK(home, "start");
    WAIT_UNTIL((gem_abort(), gem_get_int(named("queued"), "state") == GEM_TASK_DONE));
    ck_assert_int_eq(gem_get_int(named("queued"), "result"), 100);
    ck_assert(named("values") == values);
}

static void check_objects(void)
{
    check_values();
    check_collections();
    check_indexes();
    check_tasks();
    ASSERT_CONTAINS(GEMPOOL_OK(home, "log"), "an entry with an object");
    ASSERT_CONTAINS(GEMPOOL_OK(home, "verify"), "3 indexes, and found no damage");
}

MISUSE(read_old_counter, ck_assert_int_eq(gem_counter_value(named("counter")), -42))

static void check_continuation(void)
{
    gem_continuation *cart = gem_find_continuation("cart");

    ck_assert_ptr_nonnull(cart);
    gem_as_of(gem_get_int(gem_root(), "before the change"), read_old_counter, NULL);
    ck_assert_ptr_null(named("order"));
    ck_assert(gem_commit_continuation(cart, GEM_LATEST));
    test_commit();
    ck_assert_int_eq(gem_size(named("order")), 2);
    ck_assert_str_eq(gem_get_string(named("order"), 1), "B");
}

/* No setting keeps a continuation for ever, so once the fixture is that old its one must be gone. */
static bool has_outlived_its_continuation(void)
{
    gem_log_entry *first = gem_log_after(test_context(), 0);

    return time(NULL) - gem_log_time_ms(first) / 1000 > 87599L * 3600;
}

/* All but the first line, which has the version. */
static void check_export(int number)
{
    test_write_file(site_file("export"), strchr(GEMPOOL_OK(home, "export"), '\n') + 1);
    shell(test_format("sed 1d '%s' | diff - export >&2", fixture(number, "jsonl")));
}

START_TEST(an_old_repository_opens_whole)
{
    unpack(_i);
    ASSERT_CONTAINS(GEMPOOL_OK(home, "verify"), "found no damage");
    ck_assert_str_eq(test_read_file(home_file(home, "data/format")), "gempool repository format 2\n");
    check_export(_i);
    test_login(GEM_SNAPSHOT);
    if (!has_outlived_its_continuation())
        check_continuation();
    check_objects();
}
END_TEST

/* New records go in among the old ones, and then the compaction rewrites those. */
START_TEST(an_old_repository_takes_new_records_and_is_compacted_whole)
{
    unpack(_i);
    test_login(GEM_SNAPSHOT);
    for (int i = 0; i < 300; i += 3)
        gem_set(named("squares"), i, i * i);
    ledger_write(0, 100);
    ASSERT_CONTAINS(GEMPOOL_OK(home, "compact"), "compacted");
    test_kill_stone();
    gem_logout(gem_use(NULL));
    ledger_check(home, 100, 1);
    test_login(GEM_SNAPSHOT);
    gem_remove(gem_root(), "ledger");
    test_commit();
    if (!has_outlived_its_continuation())
        check_continuation();
    check_objects();
}
END_TEST

static void restore(int number, bool rolls_forward)
{
    home = test_repository();
    test_stone_settings("log-age = 36500d\n");
    shell(
        test_format("tar --no-same-owner -xzf '%s'",
                    test_source(test_format("tests/control/data/formats/%s-backup.tar.gz", names[number]))));
    if (rolls_forward)
        GEMPOOL_OK(home, "restore", "--roll-forward", site_file("archive"), site_file("backup"));
    else
        GEMPOOL_OK(home, "restore", site_file("backup"));
    test_login(GEM_SNAPSHOT);
    ck_assert(gem_has(gem_root(), "archived") == rolls_forward);
    gem_remove(gem_root(), "archived");
    test_commit();
    check_export(number);
    check_objects();
}

START_TEST(an_old_backup_restores_whole)
{
    restore(_i, false);
}
END_TEST

START_TEST(an_old_archive_rolls_forward)
{
    restore(_i, true);
}
END_TEST

START_TEST(an_old_export_imports_whole)
{
    home = test_repository();
    test_stone_settings("log-age = 36500d\n");
    GEMPOOL_OK(home, "import", fixture(_i, "jsonl"));
    check_export(_i);
    test_login(GEM_SNAPSHOT);
    check_objects();
}
END_TEST

Suite *test_suite(void)
{
    Suite *suite = suite_create("released");
    TCase *tests = test_case(suite, "formats");
    int count = sizeof names / sizeof *names;

    /* A repository's pages are in the byte order of the machine that wrote them. */
    if (__BYTE_ORDER__ == __ORDER_LITTLE_ENDIAN__) {
        tcase_add_loop_test(tests, an_old_repository_opens_whole, 0, count);
        tcase_add_loop_test(tests, an_old_repository_takes_new_records_and_is_compacted_whole, 0, count);
        tcase_add_loop_test(tests, an_old_backup_restores_whole, 0, count);
        tcase_add_loop_test(tests, an_old_archive_rolls_forward, 0, count);
    }
    tcase_add_loop_test(tests, an_old_export_imports_whole, 0, count);
    return suite;
}
