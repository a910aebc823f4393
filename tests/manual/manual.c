/* The README, the docs and the public headers' comments agree with the product, and a page that does not
 * fails. */
#include <glob.h>

#include "tests/manual/page.h"

static const struct {
    page_check *check;
    int least; /* that it must find to check */
} checks[] = {{check_c, 30},      {check_lua, 3},     {check_commands, 80},
              {check_links, 200}, {check_names, 800}, {check_settings, 100}};

static const struct {
    page_check *check;
    const char *page;
    const char *complaint;
} mistakes[] = {
    {check_c, "```c\ngem_comit();\n```", "gem_comit"},
    {check_c, "```c\ngem_reply_status(order, 200);\n```", "gem_reply_status"},
    {check_c, "```c\nstatic void f(void)\n{\n    gem_submit(\"a\", 1, .delay = 5);\n}\n```", "delay"},
    {check_c, "```c\n#include <gempool.h>\nvoid f(void) { gem_size(orders); }\n```", "orders"},
    {check_lua, "```lua\ngem.root.n = gem.counter 'many'\n```", "script.lua:1"},
    {check_lua, "```lua\ngem.task('a', print, { tries = 2 })\n```", "tries"},
    {check_commands, "```sh\nzcat a | gempool import --force -\n```", "unknown option --force"},
    {check_commands, "```console\n$ gempool list all\n```", "too many arguments"},
    {check_commands, "```sh\ng register a --app\n```", "--app needs a value"},
    {check_commands, "Run `gempool statsu`.", "unknown command"},
    {check_links, "See [this](nowhere.md).", "there is no docs/nowhere.md"},
    {check_links, "See [this](web.md#nowhere).", "no heading for web.md#nowhere"},
    {check_links, "# Here\nSee [this](#there).", "no heading for #there"},
    {check_links, "See `examples/nothing.c`.", "there is no examples/nothing.c"},
    {check_names, "Call `gem_commi`.", "gem_commi is unknown"},
    {check_names, "Pass `GEM_NOTHING`.", "GEM_NOTHING is unknown"},
    {check_names, "Call `gem.json.parse(text)`.", "gem.json.parse is unknown"},
    {check_names, "```lua\nrequest:answer(1)\n```", "request:answer is unknown"},
    {check_names, "Give `--hurry`.", "--hurry is unknown"},
    {check_settings, "Raise `body-size`.", "body-size is unknown"},
    {check_settings, "Change the setting `root`.", "root is unknown"},
    {check_settings, "```ini\nport = 1\n```", "port is unknown"},
    {check_settings, "```sh\ngempool register a --set prefx=/a\n```", "prefx is unknown"},
    {check_settings, "| `body-limit` | 2M | |", "the default of body-limit is not 2M"},
};

/* The paths in the source tree that fit a pattern, and then NULL. */
static const char **find(const char *pattern)
{
    glob_t found;

    ck_assert_int_eq(glob(test_source(pattern), GLOB_BRACE, NULL, &found), 0);

    const char **paths = talloc_zero_array(test_context(), const char *, found.gl_pathc + 1);
    for (size_t i = 0; i < found.gl_pathc; i++)
        paths[i] = test_format("%s", found.gl_pathv[i] + strlen(test_source("")));
    globfree(&found);
    return paths;
}

START_TEST(every_page_passes)
{
    int count = 0;

    for (const char **page = find("{README.md,docs/*.md,include/*.h,include/gempool/*.h}"); *page != NULL;
         page++)
        count += checks[_i].check(page_read(*page));

    const char *faults = complaints();
    ck_assert_msg(faults[0] == '\0', "\n%.3500s", faults);
    ck_assert_int_ge(count, checks[_i].least);
}
END_TEST

START_TEST(a_mistake_is_found)
{
    mistakes[_i].check(page_parse("docs/wrong.md", mistakes[_i].page));
    ASSERT_CONTAINS(complaints(), mistakes[_i].complaint);
}
END_TEST

START_TEST(a_mistake_in_a_headers_example_is_found)
{
    check_c(page_parse("wrong.h", "/*\n * So:\n *\n *     gem_abort(1);\n */"));
    ASSERT_CONTAINS(complaints(), "wrong.h:4:");
}
END_TEST

START_TEST(the_map_of_the_api_has_every_header)
{
    const char *map = test_read_file(test_source("docs/api.md"));

    for (const char **header = find("include/gempool/*.h"); *header != NULL; header++) {
        const char *topic = matches(*header, "([a-z_]+)\\.h$")[0];
        ASSERT_CONTAINS(map, test_format("| `%s.h` | `gempool_%s(3)` |", topic, topic));
    }
}
END_TEST

Suite *test_suite(void)
{
    Suite *suite = suite_create("manual");
    TCase *tests = test_case(suite, "manual");

    tcase_add_loop_test(tests, every_page_passes, 0, sizeof checks / sizeof *checks);
    tcase_add_loop_test(tests, a_mistake_is_found, 0, sizeof mistakes / sizeof *mistakes);
    tcase_add_test(tests, a_mistake_in_a_headers_example_is_found);
    tcase_add_test(tests, the_map_of_the_api_has_every_header);
    return suite;
}
