/*
 * What the parts of gempool-load share. A reader (rows.h) hands each row to check.c, which keeps it in a
 * spool. If no row has a problem, store.c makes records of the spool. Any other failure is an exception.
 */
#ifndef CONTROL_LOAD_LOAD_H
#define CONTROL_LOAD_LOAD_H

#include "db/collections/stored.h"

#define NOT_UTF8                                                                                             \
    "the text is not UTF-8: save the file as UTF-8, or give --encoding, such as windows-1252 or UTF-16"

enum {
    ROW_LIMIT_MB = 16,
    ROW_LIMIT = ROW_LIMIT_MB << 20,
    SPACE_SIZE = 16 * ROW_LIMIT
};

struct column {
    const char *name;                   /* as the file has it, made fit to print; or NULL */
    size_t number;                      /* from 1; 0 where columns have no order */
    const struct declared_field *field; /* NULL if it is left out */
};

/* What the file's numbers have shown of its decimal mark. */
struct decimal_marks {
    bool point;
    bool comma;
    bool expects_comma; /* as a file with semicolons does */
    char *doubt;        /* the problem with the first number such as 1.234, if the mark is a comma */
};

struct load {
    const char *home;
    const json_t *options; /* each with the array of its values */
    const char *file;      /* for messages */
    const char *unit;      /* what a row's number counts: "row" or "line" */
    gem_session *session;
    struct collection collection;
    const struct declaration *declaration;          /* the one that the rows are checked against */
    const struct column *columns[ALL_FIELDS_LIMIT]; /* the one that each field was last read from */
    struct decimal_marks marks;
    struct buffer row; /* the one that is being checked */
    struct spool *spool;
    struct store *store; /* once the rows are being stored */
    int64_t rows;
    int64_t highest_id;
    int problems;
};

static inline size_t position_of(const struct load *load, const struct declared_field *field)
{
    return (size_t)(field - load->collection.declaration->fields);
}

/* The value of an option, "" for one that takes none, or NULL. */
const char *load_option(const struct load *load, const char *name);

/* Such as "posts.csv, row 3, column 2 (title)", in gem_context. The row may be 0, and the column NULL. */
const char *load_place(const struct load *load, int64_t row, const struct column *column);

/* Prints a problem with the file, and counts it. Past a limit it raises. */
void load_problem(struct load *load, int64_t row, const struct column *column, const char *format, ...)
    __attribute__((format(printf, 4, 5)));

/* Raises if there has been a problem. */
void load_stop_at_problems(const struct load *load);

/* Runs body(data). False if the stone was lost meanwhile, after which an abort goes on with the next. */
bool try_unless_stone_is_lost(gem_callback *body, void *data);

/* Whether the transaction holds enough to be ended before the next row. */
bool transaction_is_full(void);

/* The start of some text, in quotes and fit to print, in gem_context. */
const char *excerpt(gem_value text);

#endif
