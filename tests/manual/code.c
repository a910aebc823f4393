/* Compiles the manual's blocks of C against the public headers, and runs its blocks of Lua. */
#include <stdlib.h>

#include "tests/manual/page.h"

static char *scratch_file(const char *name, const char *text)
{
    char *path = test_format("%s/%s", test_folder(), name);

    test_write_file(path, text);
    return path;
}

static char *block_text(const struct line *line)
{
    char *text = test_format("%s", "");

    for (; line != NULL; line = line_next_in_block(line))
        text = test_format("%s%s\n", text, line->text);
    return text;
}

/*
 * A fragment's functions stay at the top, and the rest becomes the body of one more. A static function is
 * renamed, since the surroundings may have its name for the sake of another block.
 */
static const char *program_around(const struct line *line)
{
    const char *top = "#include \"tests/manual/surroundings.h\"\n";
    const char *body = "";
    bool in_function = false;

    for (; line != NULL; line = line_next_in_block(line)) {
        const char *placed = test_format("#line %d \"%s\"\n%s\n", line->number, line->page, line->text);
        const char *name = matches(line->text, "^static [^(]*[ *]([a-z_]+)\\(")[0];

        in_function |= line->next != NULL && strcmp(line->next->text, "{") == 0;
        if (name != NULL)
            top = test_format("%s#define %s own_%s\n", top, name, name);
        if (in_function)
            top = test_format("%s%s", top, placed);
        else
            body = test_format("%s%s", body, placed);
        in_function &= strcmp(line->text, "}") != 0;
    }
    return test_format("%svoid fragment(void)\n{\n%s}\n", top, body);
}

static void expect_success(const struct line *line, struct test_outcome outcome)
{
    if (outcome.status != 0)
        complain(line, test_format("%.600s%.600s", outcome.err, outcome.out));
}

int check_c(const struct line *first)
{
    int count = 0;

    for (const struct line *line = first; line != NULL; line = line->next) {
        if (!line->opens_block || !line_is_in(line, "c"))
            continue;

        const char *text = block_text(line);
        const char *path = scratch_file("block.c", strstr(text, "#include") ? text : program_around(line));
        expect_success(line, TEST_RUN("cc", "-std=c11", "-fsyntax-only", "-Wall", "-Wextra", "-Werror",
                                      "-Wno-unused-parameter", "-Wno-unused-function", "-Wno-unused-variable",
                                      "-I", test_source("include"), "-I", test_source("."), path));
        count++;
    }
    return count;
}

/* A block that declares something is started as an application. Any other is a script for the shell. */
static struct test_outcome run_lua(const char *text)
{
    if (has_match(text, "gem\\.(route|middleware|migration|template|task|periodic|service)\\(")) {
        scratch_file("app.lua", test_format("local gem = require 'gempool'; %s", text));
        return TEST_RUN(test_built("gempool"), "test",
                        scratch_file("start.lua", "require('gempool.test').start 'app.lua'"));
    }

    const char *script = test_format("gem.root.accounts = gem.dict(); %s\n"
                                     "gem.abort()",
                                     text);
    return GEMPOOL(test_home_new(), "shell", scratch_file("script.lua", script));
}

int check_lua(const struct line *first)
{
    int count = 0;

    /* Its blocks are parts of one file, which tests/lua/tutorial.c puts together. */
    if (strcmp(first->page, "docs/tutorial.md") == 0)
        return 0;
    for (const struct line *line = first; line != NULL; line = line->next) {
        if (line->opens_block && line_is_in(line, "lua")) {
            expect_success(line, run_lua(block_text(line)));
            count++;
        }
    }
    return count;
}
