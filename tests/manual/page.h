/* A page of the manual as a list of lines, and the checks that are made of each. */
#ifndef TESTS_MANUAL_PAGE_H
#define TESTS_MANUAL_PAGE_H

#include "tests/support/home.h"

struct line {
    const char *page; /* its path in the source tree */
    int number;
    const char *text;
    const char *language; /* NULL in prose, and "" in a block that names none */
    bool opens_block;     /* the first line after a fence */
    const struct line *next;
};

/* The first line of a Markdown page, less its fences; or of a header, whose examples are its blocks of C. */
const struct line *page_parse(const char *page, const char *text);
const struct line *page_read(const char *page);

bool line_is_in(const struct line *line, const char *language);

/* The line after this one in its block, or NULL. */
const struct line *line_next_in_block(const struct line *line);

/* The first group of each match of an extended regular expression, and then NULL. */
char **matches(const char *text, const char *pattern);
bool has_match(const char *text, const char *pattern);

/* The text between each pair of backquotes in a line of prose, and then NULL. */
char **spans(const struct line *line);

/* Notes a fault in a page. complaints() gives those so far, a line each, and forgets them. */
void complain(const struct line *line, const char *fault);
const char *complaints(void);

/* Each is given a page's first line, and returns how many things it checked. */
typedef int page_check(const struct line *first);
page_check check_c, check_lua, check_commands, check_links, check_names, check_settings;

#endif
