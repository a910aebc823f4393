/* Follows the tutorial and the README as a reader would, with the code and commands that they show. */
#include <stdlib.h>

#include "tests/lua/serving.h"

struct block {
    const char *language;
    const char *text;
    const char *rest;
};

static bool next_block(struct block *block)
{
    const char *start = strstr(block->rest, "\n```");

    if (start == NULL)
        return false;

    const char *text = strchr(start + 1, '\n') + 1;
    const char *end = strstr(text - 1, "\n```") + 1;
    block->language = test_format("%.*s", (int)(text - start - 5), start + 4);
    block->text = test_format("%.*s", (int)(end - text), text);
    block->rest = end + 3;
    return true;
}

static char *run_command(const char *command)
{
    char *own = test_format("%s", "");

    for (const char *port; (port = strstr(command, ":8080")) != NULL; command = port + strlen(":8080"))
        own = test_format("%s%.*s:%d", own, (int)(port - command), command, site.home->http_port);
    setenv("GEMPOOL_HOME", site.home->path, 1);
    return test_succeeded(TEST_RUN("sh", "-c", "cd \"$0\" && PATH=\"$1:$PATH\" && eval \"$2\"", test_folder(),
                                   test_built("."), test_format("%s%s", own, command)),
                          own);
}

/* Each "$ " line is a command, and the lines after it are its output. A task's work shows when it is done. */
static int run_transcript(const char *text)
{
    int count = 0;

    for (; *text != '\0'; count++) {
        const char *output = strchr(text, '\n') + 1;
        const char *next = strstr(output - 1, "\n$ ");
        const char *end = next != NULL ? next + 1 : output + strlen(output);
        const char *command = test_format("%.*s", (int)(output - text - 3), text + 2);
        const char *expected = test_format("%.*s", end > output ? (int)(end - output - 1) : 0, output);

        if (strstr(command, "/search") != NULL)
            WAIT_UNTIL(strstr(run_command(command), expected) != NULL);
        else
            ASSERT_CONTAINS(run_command(command), expected);
        text = end;
    }
    return count;
}

START_TEST(the_tutorial_builds_the_wiki_step_by_step)
{
    const char *file = site_file("wiki.lua");
    struct test_process serve = {0};
    char *code = test_format("%s", "");
    int commands = 0;

    for (struct block block = {.rest = test_read_file(test_source("docs/tutorial.md"))};
         next_block(&block);) {
        if (strcmp(block.language, "console") == 0) {
            commands += run_transcript(block.text);
        } else if (strstr(block.text, "gempool.test") != NULL) {
            test_write_file(site_file("wiki_test.lua"), block.text);
        } else if (strcmp(block.language, "lua") == 0 && serve.pid == 0) {
            test_write_file(file, code = test_format("%s", block.text));
            serve = serving_start(file);
        } else if (strcmp(block.language, "lua") == 0) {
            serving_save(serve, file, code = test_format("%s\n%s", code, block.text));
        }
    }
    ck_assert_int_ge(commands, 8);
    ck_assert_msg(strcmp(code, strchr(test_read_file(test_source("examples/wiki.lua")), '\n') + 1) == 0,
                  "the tutorial's code is not examples/wiki.lua");
    serving_stop(serve);
}
END_TEST

START_TEST(the_readmes_application_does_what_it_shows)
{
    struct block block = {.rest = test_read_file(test_source("README.md"))};

    ck_assert(next_block(&block));
    test_write_file(site_file("notes.lua"), block.text);

    struct test_process serve = serving_start(site_file("notes.lua"));
    ck_assert(next_block(&block));
    ASSERT_CONTAINS(block.text, "$ gempool serve notes.lua &\n");
    ck_assert_int_ge(run_transcript(strstr(block.text, "\n$ ") + 1), 2);
    serving_stop(serve);
}
END_TEST

Suite *test_suite(void)
{
    Suite *suite = suite_create("lua/tutorial");
    TCase *tests = test_case(suite, "tutorial");

    tcase_add_test(tests, the_tutorial_builds_the_wiki_step_by_step);
    tcase_add_test(tests, the_readmes_application_does_what_it_shows);
    return suite;
}
