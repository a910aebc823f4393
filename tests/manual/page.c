/* Reads the manual's pages, and gathers what is wrong with them. */
#include "tests/manual/page.h"

#include <regex.h>

#define EXAMPLE_MARGIN " *     " /* of code in a header's comment */

static const char *faults = "";

const struct line *page_parse(const char *page, const char *text)
{
    const bool header = has_match(page, "\\.h$");
    const struct line *first = NULL;
    const struct line **end = &first;
    const char *language = NULL;
    const char *before = NULL;
    char *rest = test_format("%s", text);
    int number = 1;

    for (const char *each; (each = strsep(&rest, "\n")) != NULL; number++) {
        if (header) {
            language = strncmp(each, EXAMPLE_MARGIN, strlen(EXAMPLE_MARGIN)) == 0 ? "c" : NULL;
            each += language != NULL ? strlen(EXAMPLE_MARGIN) : 0;
        } else if (strncmp(each, "```", 3) == 0) {
            language = language == NULL ? each + 3 : NULL;
            before = NULL;
            continue;
        }

        struct line *line = talloc(test_context(), struct line);
        *line = (struct line){page, number, each, language, language != NULL && before == NULL, NULL};
        *end = line;
        end = &line->next;
        before = language;
    }
    return first;
}

const struct line *page_read(const char *page)
{
    const char *text = test_read_file(test_source(page));

    ck_assert_msg(text != NULL, "cannot read %s", page);
    return page_parse(page, text);
}

bool line_is_in(const struct line *line, const char *language)
{
    return line->language != NULL && strcmp(line->language, language) == 0;
}

const struct line *line_next_in_block(const struct line *line)
{
    const struct line *next = line->next;

    return next != NULL && next->language != NULL && !next->opens_block ? next : NULL;
}

char **matches(const char *text, const char *pattern)
{
    char **found = talloc_zero_array(test_context(), char *, strlen(text) + 2);
    regex_t compiled;
    regmatch_t at[2] = {{0, (regoff_t)strlen(text)}};

    if (regcomp(&compiled, pattern, REG_EXTENDED) != 0)
        ck_abort_msg("bad pattern: %s", pattern);
    for (int count = 0; regexec(&compiled, text, 2, at, REG_STARTEND) == 0; count++) {
        found[count] = at[1].rm_so < 0 ? test_format("%s", "")
                                       : test_format("%.*s", at[1].rm_eo - at[1].rm_so, text + at[1].rm_so);
        if (at[0].rm_eo == at[0].rm_so)
            break;
        at[0] = (regmatch_t){at[0].rm_eo, (regoff_t)strlen(text)};
    }
    regfree(&compiled);
    return found;
}

bool has_match(const char *text, const char *pattern)
{
    return matches(text, pattern)[0] != NULL;
}

char **spans(const struct line *line)
{
    return matches(line->language == NULL ? line->text : "", "`([^`]+)`");
}

void complain(const struct line *line, const char *fault)
{
    faults = test_format("%s%s:%d: %s\n", faults, line->page, line->number, fault);
}

const char *complaints(void)
{
    const char *all = faults;

    faults = "";
    return all;
}
