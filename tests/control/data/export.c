/* An export is one view, and importing it gives the same objects and the same text. */
#include <inttypes.h>
#include <math.h>
#include <stdlib.h>

#include "tests/control/data/ledger.h"

enum {
    OBJECTS = 6000,
    LARGE = 3 << 20
};

static struct test_home *home;
static uint64_t state;
static gem_object *made[OBJECTS];
static int made_count;

/* Exports, imports into a new home, and fails unless that exports the same text. */
static struct test_home *round_trip(void)
{
    struct test_home *other = test_home_new();

    test_write_file(site_file("first"), GEMPOOL_OK(home, "export"));
    GEMPOOL_OK(other, "import", site_file("first"));
    test_write_file(site_file("second"), GEMPOOL_OK(other, "export"));
    shell("cmp first second >&2");
    ASSERT_CONTAINS(GEMPOOL_OK(other, "verify"), "found no damage");
    return other;
}

static uint64_t any_bits(void)
{
    return (uint64_t)test_random(&state, UINT32_MAX) << 32 | test_random(&state, UINT32_MAX);
}

static gem_value any_string(void)
{
    static const char *const parts[] = {"",     "a",        "\"",       "\\",           "\n",
                                        "\x7f", "\xc2\x85", "\xc2\xa9", "\xe2\x80\xa8", "\xf0\x9f\x92\x8e"};
    char *text = test_format("%s#%s", parts[test_random(&state, 10)], parts[test_random(&state, 10)]);
    size_t size = strlen(text);

    *strchr(text, '#') = (char)test_random(&state, ' ');
    return gem_string_sized(text, size);
}

static gem_value any_value(void)
{
    static const double edges[] = {0.0,      -0.0,     1.0, 1e22, 0.1, 5e-324, 1.7976931348623157e308,
                                   INFINITY, -INFINITY};
    uint64_t *bits = talloc_memdup(test_context(), &(uint64_t){any_bits()}, sizeof *bits);
    double real;

    memcpy(&real, bits, sizeof real);
    switch (test_random(&state, 8)) {
    case 0:
        return gem_bool(*bits % 2 == 0);
    case 1:
        return gem_int((int64_t)*bits);
    case 2:
        return gem_double(isnan(real) ? 0 : real);
    case 3:
        return gem_double(edges[*bits % (sizeof edges / sizeof *edges)]);
    case 4:
        return any_string();
    case 5:
        return gem_bytes(bits, *bits % 9);
    default:
        return gem_reference(made[test_random(&state, (uint32_t)made_count)]);
    }
}

static void change_one(void *data)
{
    (void)data;

    gem_object *object = made[test_random(&state, (uint32_t)made_count)];
    gem_kind kind = gem_kind_of(object);
    gem_value value = any_value();
    uint32_t choice = test_random(&state, 3);

    if (kind == GEM_OBJECT)
        gem_set(object, choice == 0 ? any_string() : gem_string(choice == 1 ? "a" : "b"), value);
    else if (kind == GEM_DICT)
        gem_set(object, choice == 0 ? any_string() : gem_int((int64_t)any_bits()), value);
    else if (kind == GEM_COUNTER)
        gem_counter_add(object, (int64_t)choice - 1);
    else
        gem_add(object, value);
}

/* An index refuses an element whose path meets a list. */
static void change_unless_refused(void)
{
    const gem_exception *exception = gem_guard(change_one, NULL, NULL);

    if (exception != NULL)
        ASSERT_CONTAINS(gem_exception_message(exception), "the index");
}

static void make_graph(void)
{
    static gem_object *(*const makers[])(void) = {gem_new_array, gem_new_dict, gem_new_counter, gem_new_queue,
                                                  gem_new_bag};
    gem_object *all = test_publish("all", gem_new_bag());
    gem_object *records = test_publish("records", gem_new_bag());

    gem_new_index(records, "deep", "a.b, b");
    while (made_count < OBJECTS) {
        uint32_t choice = test_random(&state, 10);
        gem_add(all, made[made_count++] = choice < 5 ? makers[choice]() : gem_new_object("Thing"));
        if (choice == 1 || choice >= 5)
            gem_add(records, made[made_count - 1]);
        if (choice == 1)
            gem_new_index(made[made_count - 1], "by a", "a");
        for (int i = 0; i < 3; i++)
            change_unless_refused();
        if (made_count % 500 == 0)
            test_commit();
    }
}

/* Each key and value as its type and bits, which shares nothing with an export's spelling. */
static uint64_t digest_of(gem_object *object)
{
    uint64_t digest = gem_kind_of(object);

    if (digest == GEM_COUNTER)
        return (uint64_t)gem_counter_value(object);
    for (gem_cursor *each = gem_scan(object); gem_next(each);) {
        const gem_value both[] = {gem_kind_of(object) == GEM_QUEUE ? gem_nil() : gem_cursor_key(each),
                                  gem_cursor_value(each)};
        for (const gem_value *value = both; value < both + 2; value++) {
            bool run = value->type == GEM_STRING || value->type == GEM_BYTES;
            digest = digest * 1000003 + value->type;
            if (!run && value->type != GEM_NIL)
                digest =
                    digest * 1000003 + (value->type == GEM_BOOL ? value->boolean : (uint64_t)value->integer);
            for (size_t i = 0; run && i < value->size; i++)
                digest = digest * 1000003 + ((const uint8_t *)value->bytes)[i];
        }
    }
    return digest + (uint64_t)gem_size(object);
}

START_TEST(export_import_and_export_give_the_same_text)
{
    static uint64_t digests[OBJECTS];
    uint8_t *large = talloc_size(test_context(), LARGE);

    home = test_repository();
    state = 7;
    test_login(GEM_SNAPSHOT);
    make_graph();
    for (int i = 0; i < LARGE; i++)
        large[i] = (uint8_t)(i * 31 + i / 256);
    gem_set(gem_root(), "large", gem_bytes(large, LARGE - 1));
    test_commit();
    for (int i = 0; i < OBJECTS; i++)
        digests[i] = digest_of(made[i]);

    uint64_t index_digest = digest_of(gem_index(gem_get_object(gem_root(), "records"), "deep"));
    gem_login(round_trip()->path);
    for (int i = 0; i < OBJECTS; i++) {
        if (digest_of(made[i]) != digests[i])
            ck_abort_msg("object %" PRIu64 " differs", gem_id(made[i]));
    }
    ck_assert(digest_of(gem_index(gem_get_object(gem_root(), "records"), "deep")) == index_digest);
    ck_assert(gem_equal(gem_get(gem_root(), "large"), gem_bytes(large, LARGE - 1)));
}
END_TEST

START_TEST(an_export_under_transfer_load_has_the_exact_total)
{
    bank_open();
    home = site.home;

    struct load *load = load_start(home->http_port, 8, 3000000, bank_transfer);
    for (int i = 0; i < 3; i++) {
        long total = 0;
        load_await(load, 300);
        for (const char *at = GEMPOOL_OK(home, "export"); (at = strstr(at, "\"balance\":")) != NULL; at++)
            total += number_in_text(at, "balance");
        ck_assert_int_eq(total, (long)BANK_ACCOUNTS * BANK_BALANCE);
    }
    ASSERT_CONTAINS(GEMPOOL_OK(home, "verify"), "found no damage");
    load_stop(load);
}
END_TEST

static const char *count_with_key(const char *key)
{
    http_send(site.client, "POST /counter", test_format("Idempotency-Key: %s\r\n", key), "");
    return http_ok(http_receive(site.client));
}

START_TEST(an_application_goes_on_after_an_import)
{
    bank_open();
    home = site.home;
    ck_assert_int_eq(number_in_text(count_with_key("one"), "value"), 1);
    GEMPOOL_OK(home, "stop");
    GEMPOOL_OK(home, "log");
    site_serve(round_trip(), site.module, 1, NULL);
    ck_assert_int_eq(number_in_text(count_with_key("two"), "value"), 2);
    ck_assert_int_eq(number_in_text(count_with_key("one"), "value"), 1);
    ck_assert_int_eq(number_in_text(http_ok(http_ask(site.client, "GET /total")), "accounts"), BANK_ACCOUNTS);
}
END_TEST

START_TEST(garbage_is_left_out_and_its_ids_are_not_used_again)
{
    home = test_home_new();
    /* Ids from here on are far above any that a new repository has reserved or skipped. */
    test_write_file(site_file("seed"), "{\"format\":\"gempool export\",\"version\":1}\n"
                                       "{\"end\":true,\"lines\":2,\"highest_id\":1000000000000}\n");
    GEMPOOL_OK(home, "import", site_file("seed"));
    gem_login(home->path);

    uint64_t id = gem_id(test_publish("box", gem_new_object("Secret")));
    ck_assert_uint_gt(id, 1000000000000);
    gem_remove(gem_root(), "box");
    test_commit();

    char *before = GEMPOOL_OK(home, "export");
    ck_assert_ptr_null(strstr(before, "Secret"));
    ck_assert_int_eq(number_in_text(before, "highest_id"), id);
    ASSERT_CONTAINS(GEMPOOL_OK(home, "collect"), "freed 1 ");
    ck_assert_str_eq(GEMPOOL_OK(home, "export"), before);
    gem_logout(gem_use(NULL));
    gem_login(round_trip()->path);
    ck_assert_uint_gt(gem_id(gem_new_dict()), id);
}
END_TEST

START_TEST(what_only_a_dropped_index_leads_to_is_left_out)
{
    home = test_repository();
    test_login(GEM_SNAPSHOT);

    gem_object *people = test_publish("people", gem_new_dict());
    gem_set(people, 1, gem_new_object("Secret"));
    gem_set(gem_root(), "index", gem_new_index(people, "by name", "name"));
    test_commit();
    gem_drop_index(people, "by name");
    gem_remove(people, 1);
    test_commit();
    ck_assert_ptr_null(strstr(GEMPOOL_OK(home, "export"), "Secret"));
    round_trip();
}
END_TEST

START_TEST(an_export_says_what_it_could_not_do)
{
    home = test_repository();
    ASSERT_REFUSED(GEMPOOL(home, "export"), "no repository");
    test_login(GEM_SNAPSHOT);
    gem_new_continuation("cart");
    test_commit();
    ASSERT_CONTAINS(GEMPOOL(home, "export").err, "left out 1 open continuation");
    ASSERT_REFUSED(
        TEST_RUN("sh", "-c", "\"$0\" --home \"$1\" export >/dev/full", test_built("gempool"), home->path),
        "cannot write the export: No space left");
}
END_TEST

START_TEST(long_commands_show_progress_on_a_terminal_only)
{
    static const char *const commands[] = {"export >file",
                                           "verify",
                                           "space",
                                           "collect",
                                           "compact",
                                           "path 256",
                                           "backup backup",
                                           "restore --check backup",
                                           "--home other import file"};

    home = test_repository();
    test_login(GEM_SNAPSHOT);
    ledger_write(0, 5000);
    setenv("GEMPOOL_HOME", home->path, true);
    setenv("G", test_built("gempool"), true);
    for (size_t i = 0; i < sizeof commands / sizeof *commands; i++)
        ASSERT_CONTAINS(shell(test_format("SHELL=/bin/sh script -qec '\"$G\" %s' /dev/null", commands[i])),
                        "\r\033[K");
    ck_assert_str_eq(GEMPOOL(home, "verify").err, "");
}
END_TEST

Suite *test_suite(void)
{
    Suite *suite = suite_create("export");
    TCase *tests = test_case(suite, "export");

    tcase_add_test(tests, export_import_and_export_give_the_same_text);
    tcase_add_test(tests, an_export_under_transfer_load_has_the_exact_total);
    tcase_add_test(tests, an_application_goes_on_after_an_import);
    tcase_add_test(tests, garbage_is_left_out_and_its_ids_are_not_used_again);
    tcase_add_test(tests, what_only_a_dropped_index_leads_to_is_left_out);
    tcase_add_test(tests, an_export_says_what_it_could_not_do);
    tcase_add_test(tests, long_commands_show_progress_on_a_terminal_only);
    return suite;
}
