/* What a handler makes of a password stays out of the logs and exports. The application is passwords.lua. */
#include "tests/system/site.h"

#define TYPED "kwyjibo-xq-9157"
#define FORM "Content-Type: application/x-www-form-urlencoded\r\n"

static const struct {
    const char *query;
    const char *headers;
    const char *body;
} logins[] = {
    {"", FORM, "password=" TYPED "&again=kwyjibo-xq-9158"},
    {"", "Content-Type: application/json\r\n", "{\"password\":\"" TYPED "\"}"},
    {"&from=body", "Content-Type: text/plain\r\n", "{\"password\": \"" TYPED "\"}"},
    {"&from=header", "Authorization: Basic YW5uOmt3eWppYm8teHEtOTE1Nw==\r\n", ""},
    {"", FORM, "token=" TYPED},
};

/* Returns the entry of the error, as `log show` prints it. */
static const char *show_error(void)
{
    const char *listed;

    WAIT_UNTIL((listed = GEMPOOL_OK(site.home, "log", "--json", "--tag", "exception"))[0] != '\0');
    return GEMPOOL_OK(site.home, "log", "show", test_format("%ld", number_in_text(listed, "id")));
}

static const char *fail_to_log_in(int which)
{
    site_serve(test_home_new(), test_source("tests/lua/passwords.lua"), 1, SETTINGS("maintenance=no"));
    http_send(site.client, test_format("POST /login?user=Zebedee%s", logins[which].query),
              logins[which].headers, logins[which].body);
    ck_assert_int_eq(http_receive(site.client).status, 500);
    return show_error();
}

START_TEST(no_form_of_a_password_reaches_the_logs)
{
    const char *shown = fail_to_log_in(_i);
    const char *all = test_format("%s%s%s%s", shown, GEMPOOL_OK(site.home, "log", "--json"),
                                  GEMPOOL_OK(site.home, "export"), site_gem_log(0));
    char *forms =
        test_format("%s\nkwyjibo\n55, 53\n55,53", http_ok(http_ask(site.client, "GET /forms?of=" TYPED)));

    for (const char *form; (form = strsep(&forms, "\n")) != NULL;) {
        const char *found = strstr(all, test_format("%.7s", form));
        ck_assert_msg(found == NULL, "found %.100s", found);
    }
    ASSERT_CONTAINS(shown, "local tries = 3\n");
    ASSERT_CONTAINS(shown, "local user = \"Zebedee\"\n");
    ASSERT_CONTAINS(shown, "step = \"checking\"");
}
END_TEST

START_TEST(a_message_keeps_the_words_of_the_program_and_the_request)
{
    ASSERT_CONTAINS(fail_to_log_in(0), "passwords.lua:27: cannot check [masked] after 3 tries\n");
    ASSERT_CONTAINS(site_gem_log(0), "POST /login: LuaError: ");
    ASSERT_CONTAINS(site_gem_log(0), "tried [masked] for Zebedee\n");
}
END_TEST

START_TEST(an_export_has_a_stack_without_its_variables)
{
    struct test_home *other = test_home_new();

    ASSERT_CONTAINS(fail_to_log_in(4), "attempt to index a nil value (field 'missing')");

    const char *exported = GEMPOOL_OK(site.home, "export");
    ASSERT_CONTAINS(exported, "function of line");
    ck_assert_ptr_null(strstr(exported, "checking"));
    test_write_file(site_file("export"), exported);
    GEMPOOL_OK(other, "import", site_file("export"));
    ck_assert_str_eq(GEMPOOL_OK(other, "export"), exported);
}
END_TEST

START_TEST(a_password_is_masked_whatever_its_field_is_called)
{
    static const char *const changes[][3] = {
        {"form", FORM, "current=zorblat&new=80417263"},
        {"action", FORM, "current=zorblat&new=80417263"},
        {"json", "Content-Type: application/json\r\n", "{\"current\":\"zorblat\",\"new\":80417263}"},
        {"body", "Content-Type: application/json\r\n", "{\"password\":\"a\\\"zorblat\",\"pin\":80417263"},
        {"body", "Content-Type: application/json\r\n", "{\"password\" \"zorblat\",\"new\":80417263}"}};

    site_serve(test_home_new(), test_source("tests/lua/passwords.lua"), 1, SETTINGS("maintenance=no"));
    http_send(site.client, test_format("POST /change?from=%s", changes[_i][0]), changes[_i][1],
              changes[_i][2]);
    http_receive(site.client);

    const char *shown = show_error();
    const char *all = test_format("%s%s%s", shown, GEMPOOL_OK(site.home, "export"), site_gem_log(0));
    ASSERT_CONTAINS(shown, "LuaError");
    ck_assert_msg(strcasestr(all, "zorblat") == NULL && strstr(all, "80417263") == NULL, "%.2000s", shown);
}
END_TEST

START_TEST(a_declared_password_is_masked_though_it_was_never_hashed)
{
    site_serve(test_home_new(), test_source("tests/lua/passwords.lua"), 1, SETTINGS("maintenance=no"));
    http_send(site.client, "POST /join", _i == 0 ? FORM : "Content-Type: application/json\r\n",
              _i == 0 ? "watchword=zorblat" : "{\"watchword\":\"zorblat\"}");
    http_receive(site.client);

    const char *shown = show_error();
    ASSERT_CONTAINS(shown, "watchword");
    ck_assert_msg(strstr(shown, "zorblat") == NULL, "%.2000s", shown);
}

Suite *test_suite(void)
{
    Suite *suite = suite_create("lua/passwords");
    TCase *tests = test_case(suite, "passwords");

    tcase_add_loop_test(tests, no_form_of_a_password_reaches_the_logs, 0, sizeof logins / sizeof *logins);
    tcase_add_test(tests, a_message_keeps_the_words_of_the_program_and_the_request);
    tcase_add_test(tests, an_export_has_a_stack_without_its_variables);
    tcase_add_loop_test(tests, a_password_is_masked_whatever_its_field_is_called, 0, 5);
    tcase_add_loop_test(tests, a_declared_password_is_masked_though_it_was_never_hashed, 0, 2);
    return suite;
}
