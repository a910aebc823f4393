/* Follows the manual's relative links, to a file and a heading, and finds the source files that it names. */
#include <ctype.h>
#include <unistd.h>

#include "tests/manual/page.h"

#define SOURCE_PATH                                                                                          \
    "^(bench|console|control|db|docs|examples|fcgi-worker|include|kit|packaging|scripts|tests)/[^ *]*$"

/* As GitHub makes it: in lower case, with hyphens for spaces and no other punctuation. */
static char *anchor_of(const char *heading)
{
    char *anchor = test_format("%s", heading);
    char *end = anchor;

    for (; *heading != '\0'; heading++) {
        if (isalnum((unsigned char)*heading) || strchr(" -_", *heading) != NULL)
            *end++ = (char)(*heading == ' ' ? '-' : tolower((unsigned char)*heading));
    }
    *end = '\0';
    return anchor;
}

static bool has_anchor(const struct line *line, const char *anchor)
{
    for (; line != NULL; line = line->next) {
        if (line->language == NULL && line->text[0] == '#' &&
            strcmp(anchor_of(line->text + strspn(line->text, "# ")), anchor) == 0)
            return true;
    }
    return false;
}

static bool exists(const char *path)
{
    return access(test_source(path), F_OK) == 0;
}

static void follow(const struct line *first, const struct line *line, char *anchor)
{
    const char *file = strsep(&anchor, "#");
    const char *path = test_format("%s%s", matches(line->page, "^(.*/|)")[0], file);

    if (!exists(path))
        complain(line, test_format("there is no %s", path));
    else if (anchor != NULL && !has_anchor(file[0] != '\0' ? page_read(path) : first, anchor))
        complain(line, test_format("there is no heading for %s#%s", file, anchor));
}

int check_links(const struct line *first)
{
    int count = 0;

    for (const struct line *line = first; line != NULL; line = line->next) {
        if (line->language != NULL)
            continue;
        for (char **target = matches(line->text, "]\\(([^):]+)\\)"); *target != NULL; target++, count++)
            follow(first, line, *target);
        for (char **span = spans(line); *span != NULL; span++) {
            if (has_match(*span, SOURCE_PATH) && !exists(*span))
                complain(line, test_format("there is no %s", *span));
        }
    }
    return count;
}
