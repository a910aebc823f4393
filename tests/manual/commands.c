/* Gives each gempool command line in the manual to the command's own parser. */
#include "tests/manual/page.h"

/* Where a command begins; g is the alias of docs/deployment.md. Its arguments end at the shell's next
 * operator. */
#define COMMAND "(^|^\\$ |[|&;] |sudo |--args )(gempool|g) "
#define ARGUMENTS "([^|&;<>#'\"]|'[^']*'|\"[^\"]*\")*"

/* With --help, the command parses the rest and does nothing. */
static void parse(const struct line *line, const char *typed)
{
    char **words = matches(typed, "(([^][ '\"]|'[^']*'|\"[^\"]*\")+)");
    const char **arguments = talloc_zero_array(test_context(), const char *, strlen(typed) + 3);
    int count = 0;

    arguments[count++] = test_built("gempool");
    arguments[count++] = "--help";
    for (; *words != NULL; words++) {
        if (strcmp(*words, "...") != 0)
            arguments[count++] = *words;
    }

    struct test_outcome outcome = test_finish(test_spawn(arguments));
    bool only_named = line->language == NULL && strstr(outcome.err, "needs a value") != NULL;
    if (outcome.status != 0 && !only_named)
        complain(line, test_format("%.*s", (int)strcspn(outcome.err, "\n"), outcome.err));
}

static int check_text(const struct line *line, const char *text)
{
    char **found = matches(text, "(" COMMAND ARGUMENTS ")");
    int count = 0;

    for (; found[count] != NULL; count++)
        parse(line, found[count] + strlen(matches(found[count], "(" COMMAND ")")[0]));
    return count;
}

int check_commands(const struct line *first)
{
    int count = 0;

    for (const struct line *line = first; line != NULL; line = line->next) {
        if (line_is_in(line, "sh") || (line->language != NULL && strncmp(line->text, "$ ", 2) == 0))
            count += check_text(line, line->text);
        for (char **span = spans(line); *span != NULL; span++) {
            if (strncmp(*span, "gempool repository format", strlen("gempool repository format")) != 0)
                count += check_text(line, *span);
        }
    }
    return count;
}
