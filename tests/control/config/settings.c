/* How settings files are read and edited. */
#include "control/config/settings.h"

#include "control/base/failure.h"
#include "control/base/text.h"
#include "tests/support/suite.h"

#define CLEAN "app = /a/bank.so\nports = 9001,9002\nbody-limit = 2M\napp.key = a b\n"

static const char *path(void)
{
    return test_format("%s/bank.conf", test_folder());
}

/* All that the file means, or NULL. */
static json_t *meaning(void)
{
    const struct conf *conf = conf_read(test_context(), path());
    json_t *settings = conf != NULL ? settings_read(test_context(), conf, SCOPE_SERVER) : NULL;
    json_t *app = settings != NULL ? settings_read_app(test_context(), conf) : NULL;

    if (app == NULL)
        return NULL;
    json_object_set(settings, "own", app);
    return settings;
}

static json_t *accepted(const char *text)
{
    test_write_file(path(), text);
    json_t *settings = meaning();
    ck_assert_msg(settings != NULL, "%s", failure());
    return settings;
}

static const char *own(const json_t *settings, const char *key)
{
    return json_text(json_object_get(settings, "own"), key);
}

static const char *const variants[] = {
    "app = /a/bank.so\r\nports = 9001,9002\r\nbody-limit = 2M\r\napp.key = a b\r\n",
    "app = /a/bank.so\rports = 9001,9002\rbody-limit = 2M\rapp.key = a b\r",
    ("\xef\xbb\xbf" CLEAN),
    ("\xef\xbb\xbf# caf\xc3\xa9\n; old = 1\n\n" CLEAN),
    "app = /a/bank.so # here\nports = 9001,9002\t; two\nbody-limit = 2M  #big\napp.key = \"a b\" # it's "
    "\"x\"\n",
    "APP = /a/bank.so\nPorts = 9001,9002\nBody_Limit = 2m\nApp.KEY = a b\n",
    "app=/a/bank.so  \n   ports   =   9001 , 9002\n\tbody-limit\t=\t2 MB\t\n  app.key =\xc2\xa0"
    "a b",
    "app = '/a/bank.so'\nports = \"9001-9002\"\nbody-limit: 2048K\napp.key = 'a b'\n",
    (CLEAN
     "body-limit = 2097152\nrequest-timeout = 0.5m\nshared-memory = On\nbind = localhost\nprefix = /\n"),
};

START_TEST(an_untidy_file_reads_like_a_clean_one)
{
    ck_assert(json_equal(accepted(CLEAN), accepted(variants[_i])));
}
END_TEST

START_TEST(utf16_is_refused_with_or_without_a_byte_order_mark)
{
    FILE *file = fopen(path(), "we");

    ck_assert_ptr_nonnull(file);
    fputs(_i ? "\xff\xfe" : "", file);
    for (const char *at = CLEAN; *at != '\0'; at++)
        fprintf(file, "%c%c", *at, '\0');
    fclose(file);
    ck_assert_ptr_null(meaning());
    ASSERT_CONTAINS(failure(), test_format("%s:1: this line is not UTF-8: save the file as UTF-8", path()));
}
END_TEST

START_TEST(a_value_file_that_is_not_utf8_is_refused_with_its_line)
{
    test_write_file(test_format("%s/secret", test_folder()), "one\rtwo\r\ncaf\xe9\n");
    test_write_file(path(), "app = /a\napp.key = @secret\n");
    ck_assert_ptr_null(meaning());
    ASSERT_CONTAINS(failure(),
                    test_format("%s:2: cannot read the file that app.key names: its line 3 is not", path()));
}
END_TEST

START_TEST(values_come_in_bytes_and_milliseconds_with_defaults)
{
    const json_t *settings = accepted("ports = 9001-9003, 80\nprefix = shop//v1/\nstop-timeout = 1.5\n"
                                      "start-timeout = 2h\ncache-size = 1.5G\nisolation = Snapshot\n");

    ck_assert_str_eq(json_text(settings, "ports"), "9001,9002,9003,80");
    ck_assert_str_eq(json_text(settings, "prefix"), "/shop/v1");
    ck_assert_str_eq(json_text(settings, "isolation"), "snapshot");
    ck_assert_str_eq(json_text(settings, "bind"), "127.0.0.1");
    ck_assert_int_eq(json_number(settings, "stop-timeout"), 1500);
    ck_assert_int_eq(json_number(settings, "start-timeout"), 7200000);
    ck_assert_int_eq(json_number(settings, "request-timeout"), 30000);
    ck_assert_int_eq(json_number(settings, "cache-size"), 1536 << 20);
    ck_assert_int_eq(json_number(settings, "body-limit"), 1 << 20);
    ck_assert(json_flag(settings, "shared-memory"));
}
END_TEST

static const char *const mistakes[][2] = {
    {"body-limt = 1M", "unknown setting \"body-limt\": did you mean body-limit?"},
    {"store-cache-size = 1G", "the setting store-cache-size belongs in the home's stone.conf"},
    {"body-limit = 129M", "bad value \"129M\" for body-limit: it must be from 1 to 128M"},
    {"body-limit = 1,5M", "bad value \"1,5M\" for body-limit: expected a size"},
    {"cache-size = 99999999999999999999999G", "bad value"},
    {"request-timeout = -1", "bad value \"-1\" for request-timeout: expected a duration"},
    {"max-connections = 1.024", "bad value \"1.024\" for max-connections: expected a whole number"},
    {"ports = 9002-9001", "bad value \"9002-9001\" for ports"},
    {"ports = 65536", "bad value \"65536\" for ports"},
    {"ports = 9001x", "bad value \"9001x\" for ports"},
    {"ports = 1-3,2", "bad value \"1-3,2\" for ports: 2 is listed twice"},
    {"ports = 1-9000", "bad value \"1-9000\" for ports: a server has at most 256 gems"},
    {"resources = a/b", "bad value \"a/b\" for resources: bad resource name"},
    {"prefix = /a/../b", "bad value \"/a/../b\" for prefix"},
    {"prefix = \"/a;b\"", "bad value \"/a;b\" for prefix"},
    {"bind = 127.0.0.1:80", "bad value \"127.0.0.1:80\" for bind"},
    {"isolation = none", "bad value \"none\" for isolation: expected serializable|snapshot"},
    {"App = /b", "app already has another value, on line 1"},
    {"[server]", "a settings file has no [sections]"},
    {"app.key hunter2", "expected SETTING = VALUE"},
    {"app.key hunter2==", "expected app.KEY = VALUE"},
    {"key hunter2==", "unknown setting \"key...\""},
    {"app.key = \"hunter2", "the value's quote is not closed"},
    {"app.key = \"hunter2\" x", "there is text after the value's closing quote"},
    {"app.key = hunter2\xff", "this line is not UTF-8"},
    {"# caf\xe9", "this line is not UTF-8"},
    {" = hunter2", "expected SETTING = VALUE"},
    {"app.key = @hunter2", "cannot read the file that app.key names: No such file"},
};

START_TEST(a_mistake_names_its_file_and_line_and_no_secret)
{
    test_write_file(path(), test_format("app = /a\r\n# comment\r\n%s\r\n", mistakes[_i][0]));
    ck_assert_ptr_null(meaning());
    ASSERT_CONTAINS(failure(), test_format("%s:3: %s", path(), mistakes[_i][1]));
    ck_assert_ptr_null(strstr(failure(), "hunter2"));
}
END_TEST

START_TEST(the_applications_values_may_be_long_or_in_files)
{
    test_write_file(test_format("%s/secret", test_folder()), "\xef\xbb\xbfone\ntwo \t\r\n\n");
    const json_t *settings = accepted(test_format("app.file = @secret\napp.at = @@home\napp.colour = "
                                                  "#fff\napp.API_Key = a#b;c=d\napp.long = %050000d\n",
                                                  7));

    ck_assert_str_eq(own(settings, "file"), "one\ntwo");
    ck_assert_str_eq(own(settings, "at"), "@home");
    ck_assert_str_eq(own(settings, "colour"), "#fff");
    ck_assert_str_eq(own(settings, "api_key"), "a#b;c=d");
    ck_assert(text_equal(own(settings, "long"), test_format("%050000d", 7)));
}
END_TEST

static const char *const awkward[] = {"",   " padded ", "a #b",     "a ;b",       "# c",         "\"q\"",
                                      "'s", "C:\\new",  "a\nb = c", "ends in \\", "\xc2\xa0\r\t"};

START_TEST(a_value_that_is_written_reads_back_the_same)
{
    test_write_file(path(), "# mine\r\nAPP.KEY = old ; why\r\napp = /a");
    struct conf *conf = conf_read(test_context(), path());
    conf_set(conf, "app.key", awkward[_i]);
    ck_assert(conf_write(conf));

    ck_assert_str_eq(own(meaning(), "key"), awkward[_i]);
    ASSERT_CONTAINS(test_read_file(path()), "# mine\r\napp.key = ");
    ASSERT_CONTAINS(test_read_file(path()), "; why\r\napp = /a\r\n");
}
END_TEST

Suite *test_suite(void)
{
    Suite *suite = suite_create("control/settings");
    TCase *tests = test_case(suite, "settings");

    tcase_add_loop_test(tests, an_untidy_file_reads_like_a_clean_one, 0, COUNT_OF(variants));
    tcase_add_loop_test(tests, utf16_is_refused_with_or_without_a_byte_order_mark, 0, 2);
    tcase_add_test(tests, a_value_file_that_is_not_utf8_is_refused_with_its_line);
    tcase_add_test(tests, values_come_in_bytes_and_milliseconds_with_defaults);
    tcase_add_loop_test(tests, a_mistake_names_its_file_and_line_and_no_secret, 0, COUNT_OF(mistakes));
    tcase_add_test(tests, the_applications_values_may_be_long_or_in_files);
    tcase_add_loop_test(tests, a_value_that_is_written_reads_back_the_same, 0, COUNT_OF(awkward));
    return suite;
}
