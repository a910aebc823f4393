/* The man pages, as a reader sees them, have every command, option, setting and exported function. */
#include "tests/deploy/host.h"

/* Unwrapped, and with each run of spaces as one. */
static char *page(const char *name)
{
    return SHELL("cd '%s'; mandoc -Tascii -Owidth=1000 %s | sed 's/.\\x08//g' | tr -s ' '",
                 test_built("man/pages"), name);
}

/* The lines of a help text that list something, as " NAME the rest". */
static char *listed(const char *arguments)
{
    return SHELL("'%s' %s | grep '^  [^ ]' | tr -s ' ' | tr -d '`'", test_built("gempool"), arguments);
}

static char *first_word(const char *line)
{
    return test_format("%.*s", (int)strcspn(line + 1, " "), line + 1);
}

/* Whether the page has the line, though it may break it in two. */
static void assert_has_entry(const char *text, const char *line)
{
    ASSERT_CONTAINS(replaced(replaced(replaced(text, "\n", ""), " = ", " "), "  ", " "),
                    replaced(line, " = ", " "));
}

START_TEST(every_command_is_there_with_its_options)
{
    const char *manual = page("man1/gempool.1");
    char *commands = listed("--help");
    int count = 0;

    for (const char *line; (line = strsep(&commands, "\n"))[0] != '\0'; count++) {
        if (line[1] == '-') {
            assert_has_entry(manual, line);
            continue;
        }
        const char *heading = test_format("\n\n %s", first_word(line));
        const char *section = strstr(manual, "\nCOMMANDS\n");
        section = replaced(section, "\nCOMMANDS\n", "\n\n");
        ASSERT_CONTAINS(section, heading);
        char *options = listed(test_format("help %s", first_word(line)));
        for (const char *option; strncmp(option = strsep(&options, "\n"), " --home", 7) != 0;)
            assert_has_entry(strstr(section, heading), option);
    }
    ck_assert_int_gt(count, 20);
    ASSERT_CONTAINS(manual, "\n start [NAME [PORT]]\n Start the gems that are not running. It returns when");
}
END_TEST

START_TEST(every_setting_is_there_with_its_default)
{
    const char *manual = page("man5/gempool.conf.5");
    char *settings = listed("help settings");
    int count = 0;

    for (const char *line; (line = strsep(&settings, "\n"))[0] != '\0'; count++)
        assert_has_entry(manual, line);
    ck_assert_int_gt(count, 40);
    ASSERT_CONTAINS(manual, "\n body-limit = 1M\n the largest request body\n");
    ASSERT_CONTAINS(manual, "\n socket-group\n the only group");
    ASSERT_CONTAINS(strstr(manual, "SETTINGS IN stone.conf"), "\n disk-reserve = 64M\n");
}
END_TEST

START_TEST(every_exported_function_leads_to_a_page_that_declares_it)
{
    char *names = SHELL("nm -D --defined-only '%s' | awk -F '[ @]' '$3 ~ /^gem_/ { print $3 }'",
                        test_built(".libs/libgempool.so"));
    const char *overview = page("man3/gempool.3");
    const char *all = page("man3/gempool_*.3");
    int count = 0;

    for (const char *name; (name = strsep(&names, "\n"))[0] != '\0'; count++) {
        const char *link = test_read_file(test_built(test_format("man/pages/man3/%s.3", name)));
        char topic[64];
        ck_assert_msg(link != NULL, "%s is exported, but no installed header declares it", name);
        ck_assert_int_eq(sscanf(link, ".so man3/%63[a-z_]", topic), 1);
        ASSERT_CONTAINS(overview, test_format(" %s(3)\n", topic));
        ASSERT_CONTAINS(all, test_format("%s(", name));
    }
    ck_assert_int_gt(count, 200);
    ASSERT_CONTAINS(all, "\n void gem_abort(void);\n Discards the transaction's changes");
    ASSERT_CONTAINS(all, "\n #define gem_get(object, key)\n gem_value gem_get_with(");
    ASSERT_CONTAINS(overview, "void gem_app_init(gem_app *app)\n");
}
END_TEST

START_TEST(the_pages_are_well_formed)
{
    ck_assert_str_eq(SHELL("cd '%s'; groff -man -ww -z man1/* man5/* man3/gempool*.3 2>&1; "
                           "mandoc -Tlint -Werror man1/* man5/* man3/gempool*.3",
                           test_built("man/pages")),
                     "");
}
END_TEST

Suite *test_suite(void)
{
    Suite *suite = suite_create("deploy/manual");
    TCase *tests = test_case(suite, "man pages");

    tcase_add_test(tests, every_command_is_there_with_its_options);
    tcase_add_test(tests, every_setting_is_there_with_its_default);
    tcase_add_test(tests, every_exported_function_leads_to_a_page_that_declares_it);
    tcase_add_test(tests, the_pages_are_well_formed);
    return suite;
}
