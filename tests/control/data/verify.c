/* What `gempool verify` finds among objects and blank pages, and what it must not take for damage. */
#include <stdlib.h>

#include "db/core/value.h"
#include "db/objects/layout.h"
#include "db/wire/condemned.h"
#include "tests/control/data/ledger.h"

enum {
    PEOPLE = 50,
    NOWHERE = 123456789
};

static struct test_home *home;
static gem_session *session;
static gem_object *people, *by_age, *array, *bag, *queue;

static gem_object *person(int number)
{
    return gem_get_object(people, number);
}

static void make_objects(void)
{
    home = test_repository();
    session = test_login(GEM_SNAPSHOT);
    people = test_publish("people", gem_new_dict());
    array = test_publish("array", gem_new_array());
    bag = test_publish("bag", gem_new_bag());
    queue = test_publish("queue", gem_new_queue());
    for (int i = 0; i < PEOPLE; i++) {
        gem_set(people, i, test_box(i));
        gem_add(array, i);
        gem_add(bag, i / 2);
        gem_add(queue, i);
    }
    by_age = gem_new_index(people, "by age", "value");
    test_commit();
}

static void put(struct key key, gem_value value)
{
    records_put_values(transaction_of(session), key, &value, 1);
}

static struct key first_under(gem_object *object, enum subkey_tag tag)
{
    static struct held_key at;
    struct range range = {tagged_key(id_of(object), tag), key_of(id_of(object) + 1)};

    ck_assert_ptr_nonnull(records_seek(transaction_of(session), range, false, &at, READ_UNCHECKED));
    return at.key;
}

static void put_person(int number, gem_value value)
{
    records_put_values(transaction_of(session), key_of(id_of(person(number))),
                       (gem_value[]){gem_int(GEM_OBJECT), gem_string("Box"), gem_string("value"), value}, 4);
}

static struct key size_of(gem_object *collection)
{
    return tagged_key(id_of(collection), SUBKEY_SIZE);
}

#define DANGLING gem_reference(handle_of(NOWHERE))

MISUSE(dangling_slot, put_person(3, DANGLING))
MISUSE(dangling_element, put(first_under(array, SUBKEY_INTEGER), DANGLING))
MISUSE(lost_object, records_delete(transaction_of(session), key_of(id_of(bag))))
MISUSE(dict_size, put(size_of(people), gem_int(PEOPLE + 1)))
MISUSE(bag_size, put(size_of(bag), gem_int(PEOPLE / 2)))
MISUSE(lost_queue_element, records_delete(transaction_of(session), first_under(queue, SUBKEY_ENTRY)))
MISUSE(hole, records_delete(transaction_of(session), first_under(array, SUBKEY_INTEGER)),
       put(size_of(array), gem_int(PEOPLE - 1)))
MISUSE(changed_unseen, put_person(3, gem_int(1000)))
MISUSE(lost_entry, records_delete(transaction_of(session), first_under(by_age, SUBKEY_ENTRY)))
MISUSE(wrong_entry, put(first_under(by_age, SUBKEY_ENTRY), gem_reference(person(9))))
MISUSE(spare_entry, put((struct key){id_of(by_age), (const uint8_t *)"\4spare", 6}, gem_int(1)))
MISUSE(lost_dependency, records_delete(transaction_of(session), first_under(person(3), SUBKEY_BOOKKEEPING)))
MISUSE(lost_registration, records_delete(transaction_of(session), first_under(people, SUBKEY_BOOKKEEPING)))
MISUSE(false_registration, put((struct key){id_of(bag), (const uint8_t *)"\0x", 2}, gem_reference(by_age)))
MISUSE(malformed, put(key_of(id_of(person(3))), gem_int(99)))

static const struct {
    gem_callback *plant;
    const char *report;
    bool mendable;
} faults[] = {
    {dangling_slot, "refers to object 123456789, which does not exist, at .value", false},
    {dangling_element, "refers to object 123456789, which does not exist, at [0]", false},
    {lost_object, "has records, but not the first one", false},
    {malformed, "has a malformed record", false},
    {dict_size, "has 50 elements, but its size says 51", true},
    {bag_size, "has 50 elements, but its size says 25", true},
    {lost_queue_element, "has 49 elements, but its size says 50", true},
    {hole, "has a hole", true},
    {changed_unseen, "is missing from its place in index", true},
    {lost_entry, "is missing from its place in index", true},
    {wrong_entry, "has a wrong entry in index", true},
    {spare_entry, "has 51 elements, but its size says 50", true},
    {lost_dependency, "would not be kept up to date in index", true},
    {lost_registration, "is unknown to its collection", false},
    {false_registration, "for an index of its own, which it is not", true},
};

START_TEST(verify_finds_a_planted_fault)
{
    ASSERT_CONTAINS(GEMPOOL_OK(home, "verify"),
                    "55 objects, 106 references and 1 indexes, and found no damage");
    faults[_i].plant(NULL);
    test_commit();

    struct test_outcome outcome = GEMPOOL(home, "verify");
    ASSERT_CONTAINS(outcome.out, faults[_i].report);
    ASSERT_REFUSED(outcome, "the repository is damaged");
    if (faults[_i].mendable) {
        struct test_home *other = test_home_new();
        test_write_file(site_file("export"), GEMPOOL_OK(home, "export"));
        GEMPOOL_OK(other, "import", site_file("export"));
        ASSERT_CONTAINS(GEMPOOL_OK(other, "verify"), "1 indexes, and found no damage");
    }
}
END_TEST

START_TEST(an_export_owns_up_to_a_dangling_reference)
{
    dangling_slot(NULL);
    test_commit();

    struct test_outcome outcome = GEMPOOL(home, "export");
    ASSERT_REFUSED(outcome, "references that lead nowhere");
    ASSERT_CONTAINS(outcome.out, "{\"end\":true");
}
END_TEST

static bool until_sentenced(void *data)
{
    gem_session *caller = gem_use(data);

    gem_abort();

    bool sentenced = records_get(transaction_of(data), SENTENCE_KEY, READ_UNCHECKED) != NULL;
    gem_use(caller);
    return !sentenced;
}

START_TEST(a_collection_that_was_cut_short_is_no_damage)
{
    gem_object *junk = test_publish("junk", gem_new_dict());

    for (int i = 0; i < 1000; i++)
        gem_set(junk, test_format("%01000d", i), test_box(i));
    test_commit();
    gem_remove(gem_root(), "junk");
    gem_drop_index(people, "by age");
    test_commit();
    test_login(GEM_SNAPSHOT);
    ck_assert_int_eq(gem_collect(until_sentenced, session).outcome, GEM_COLLECTION_STOPPED);
    ASSERT_CONTAINS(GEMPOOL_OK(home, "verify"), "54 objects");
}
END_TEST

static void write_and_stop(void)
{
    ledger_write(0, 1000);
    gem_logout(gem_use(NULL));
    home_stop(home);
}

/* The running stone has every page in its cache, so only the files can tell. */
START_TEST(verify_and_backup_find_blank_and_missing_pages)
{
    static const char *const harms[][2] = {
        {"dd if=/dev/zero of=records.db bs=4096 seek=40 count=1 conv=notrunc",
         "records.db is damaged in page 40, which is all zeros"},
        {"dd if=/dev/zero of=records.db bs=4096 seek=40 count=3 conv=notrunc", "in pages 40 to 42"},
        {"dd if=/dev/zero of=history.db bs=4096 seek=1 count=1 conv=notrunc",
         "history.db is damaged in page 1"},
        {"truncate -s 163840 records.db", "records.db is cut short: page 40 is missing"}};

    write_and_stop();
    if (_i % 2 == 1) {
        test_login(GEM_SNAPSHOT);
        ledger_check(home, 1000, 1);
    }
    shell(test_format("cd home0/data; %s", harms[_i / 2][0]));

    struct test_outcome outcome = GEMPOOL(home, "verify");
    ASSERT_CONTAINS(outcome.out, harms[_i / 2][1]);
    ASSERT_REFUSED(outcome, "gempool restore");
    ASSERT_REFUSED(GEMPOOL(home, "backup", site_file("backup")), harms[_i / 2][1]);
}
END_TEST

/* The cache is small, so the stone has written the page, and will not write it again. */
START_TEST(verify_finds_a_zeroed_page_that_is_newer_than_the_last_checkpoint)
{
    const char *file = home_file(home, "data/records.db");
    long at;

    gem_logout(gem_use(NULL));
    home_stop(home);
    test_stone_settings("store-cache-size = 1M\n");
    test_login(GEM_SNAPSHOT);
    ledger_write(0, 2000);
    WAIT_UNTIL((at = file_find(file, ledger_mark(100))) >= 0);
    shell(test_format("dd if=/dev/zero of=%s bs=4096 seek=%ld count=1 conv=notrunc", file, at / 4096));

    struct test_outcome outcome = GEMPOOL(home, "verify");
    ASSERT_CONTAINS(outcome.out,
                    test_format("records.db is damaged in page %ld, which is all zeros", at / 4096));
    ASSERT_REFUSED(outcome, "gempool restore");
}
END_TEST

static void log_in_to_a_stone_whose_flushes_can_be_held(void)
{
    const char *options = getenv("ASAN_OPTIONS");

    gem_logout(gem_use(NULL));
    home_stop(home);
    setenv("ASAN_OPTIONS", test_format("%s:verify_asan_link_order=0", options != NULL ? options : ""), true);
    setenv("FLUSH_GATE", site_file("disk"), true);
    setenv("FLUSH_GATE_FOR", home_file(home, "data/records.db"), true);
    setenv("LD_PRELOAD", test_built("tests/system/flush_gate.so"), true);
    test_login(GEM_SNAPSHOT);
    unsetenv("LD_PRELOAD");
}

/* That checkpoint does not cover the commits, yet nothing is logged after it. verify needs another. */
START_TEST(verify_ends_when_the_last_commits_came_during_a_checkpoint)
{
    log_in_to_a_stone_whose_flushes_can_be_held();
    ledger_write(0, 100);
    gate_close("disk");
    struct test_process first = GEMPOOL_SPAWN(home, "verify");
    WAIT_UNTIL(file_size(site_file("disk.ran")) == 0);
    ledger_write(100, 200);
    gate_open("disk");
    test_succeeded(test_finish(first), "verify");

    ASSERT_CONTAINS(GEMPOOL_OK(home, "verify"), "found no damage");
}
END_TEST

static void churn(int seed)
{
    uint64_t state = (uint64_t)seed;

    test_login(GEM_SNAPSHOT);
    for (int end = 0; file_size(site_file("enough")) < 0 && end < 100000; end += 500) {
        gem_set(person((int)test_random(&state, PEOPLE)), "value", test_random(&state, 1000));
        ledger_write(end, end + 500);
        for (int i = end + 300; i < end + 500; i++)
            gem_remove(ledger(), i);
        test_commit();
    }
}

/* With a small cache, the files have holes and lack their ends for most of the time. */
START_TEST(a_busy_or_crashed_repository_shows_no_damage)
{
    gem_logout(gem_use(NULL));
    home_stop(home);
    test_stone_settings("store-cache-size = 1M\n");

    pid_t writer = test_fork(churn, 1);
    for (int i = 0; i < 4; i++)
        ASSERT_CONTAINS(GEMPOOL_OK(home, "verify"), "found no damage");
    test_write_file(site_file("enough"), "");
    test_join(writer);
    GEMPOOL_OK(home, "compact");
    ASSERT_CONTAINS(GEMPOOL_OK(home, "verify"), "found no damage");
    test_login(GEM_SNAPSHOT);
    ledger_write(-2000, 0);
    home_crash(home);
    ASSERT_CONTAINS(GEMPOOL_OK(home, "verify"), "found no damage");
}
END_TEST

Suite *test_suite(void)
{
    Suite *suite = suite_create("verify");
    TCase *tests = test_case(suite, "verify");

    tcase_add_checked_fixture(tests, make_objects, NULL);
    tcase_add_loop_test(tests, verify_finds_a_planted_fault, 0, sizeof faults / sizeof *faults);
    tcase_add_test(tests, an_export_owns_up_to_a_dangling_reference);
    tcase_add_test(tests, a_collection_that_was_cut_short_is_no_damage);
    tcase_add_loop_test(tests, verify_and_backup_find_blank_and_missing_pages, 0, 8);
    tcase_add_test(tests, verify_finds_a_zeroed_page_that_is_newer_than_the_last_checkpoint);
    tcase_add_test(tests, verify_ends_when_the_last_commits_came_during_a_checkpoint);
    tcase_add_test(tests, a_busy_or_crashed_repository_shows_no_damage);
    return suite;
}
