/* Looks up the functions, options and settings that the manual names, in its prose as in its code. */
#include "tests/manual/page.h"

/* Words in backquotes that have the shape of a setting, and are none. A page that has another adds it here.
 */
#define NOT_A_SETTING                                                                                        \
    "^(build-deb|.*-full|flush-kill|gempool-.*|handler-error|out-of-memory-persistent|"                      \
    "shell-history|wiki-tasks)$"

/* The lines of tests/interface/list, and the public headers without their comments. */
static const char *interface;
static const char *declarations;

static void load(void)
{
    if (interface != NULL)
        return;
    interface = test_succeeded(TEST_RUN(test_source("tests/interface/list"), test_built(".")), "list");
    interface = test_format("\n%soption any --help\noption any --home\noption any --version\n", interface);
    declarations = test_succeeded(TEST_RUN("cc", "-E", "-dD", "-I", test_source("include"), "-include",
                                           "gempool.h", test_source("include/gempool/test.h")),
                                  "cc");
}

static bool is_listed(const char *kind, const char *name)
{
    return strstr(interface, test_format("\n%s %s\n", kind, name)) != NULL;
}

/* A name that ends with _ stands for a family. */
static bool is_declared(const char *name)
{
    const size_t size = strlen(name);

    for (const char *at = declarations; (at = strstr(at, name)) != NULL; at++) {
        if (name[size - 1] == '_' || strchr(" (),;\n", at[size]) != NULL)
            return true;
    }
    return false;
}

static bool is_in_lua(const char *name)
{
    char *dotted = test_format("%s", name);

    dotted[strcspn(dotted, ".:")] = '.';
    return is_listed("lua", dotted);
}

static bool is_option(const char *name)
{
    return strstr(interface, test_format(" %s\n", name)) != NULL;
}

static bool is_setting(const char *name)
{
    return is_listed("setting", strncmp(name, "app.", 4) == 0 ? "app.KEY" : name);
}

static bool is_hyphenated_name(const char *name)
{
    return is_setting(name) || is_listed("command", name) || has_match(name, NOT_A_SETTING);
}

static int look_up(const struct line *line, const char *text, const char *pattern,
                   bool (*known)(const char *))
{
    char **names = matches(text, pattern);
    int count = 0;

    for (; names[count] != NULL; count++) {
        if (!known(names[count]))
            complain(line, test_format("%s is unknown", names[count]));
    }
    return count;
}

int check_names(const struct line *first)
{
    int count = 0;

    load();
    for (const struct line *line = first; line != NULL; line = line->next) {
        /* That row of docs/differences.md has one of GemStone's own parameters. */
        if (strstr(line->text, "GEM_MAX_SMALLTALK") == NULL)
            count += look_up(line, line->text, "\\<(gem_[a-z0-9_]+|GEM_[A-Z0-9_]+)", is_declared);
        count += look_up(line, line->text, "\\<(gem\\.(json\\.)?[a-z0-9_]+|request:[a-z_]+)", is_in_lua);
        for (char **span = spans(line); *span != NULL; span++) {
            count += look_up(line, *span, "^(--[a-z-]+)", is_option);
            count += look_up(line, *span, "^(test\\.[a-z_]{2,})", is_in_lua);
        }
    }
    return count;
}

/* A row of a table of settings gives the default that the command's help gives. */
static void check_default(const struct line *line, const char *help)
{
    const char *name = matches(line->text, "^\\| `([a-z-]+)` \\| [0-9][^ ]* \\|")[0];

    if (name == NULL || !is_setting(name))
        return;

    const char *shown = matches(line->text, "` \\| ([^ ]+)")[0];
    if (!has_match(help, test_format("\n  %s +%s ", name, shown)))
        complain(line, test_format("the default of %s is not %s", name, shown));
}

int check_settings(const struct line *first)
{
    const char *help = test_succeeded(TEST_RUN(test_built("gempool"), "help", "settings"), "help");
    int count = 0;

    load();
    for (const struct line *line = first; line != NULL; line = line->next) {
        count += look_up(line, line->text, "--set ([a-z][a-z.-]*)=", is_setting);
        count += look_up(line, line->text, "[Tt]he setting `([^`]+)`", is_setting);
        if (line_is_in(line, "ini"))
            count += look_up(line, line->text, "^([^ #;]+) *=", is_setting);
        for (char **span = spans(line); *span != NULL; span++)
            count += look_up(line, *span, "^([a-z]+(-[a-z]+)+)($| ?=)", is_hyphenated_name);
        check_default(line, help);
    }
    return count;
}
