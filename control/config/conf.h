/*
 * The syntax of a settings file: lines of KEY = VALUE, kept as they were written so that an edit leaves the
 * rest alone. A value may be a secret, so no failure() here quotes a line.
 */
#ifndef CONTROL_CONFIG_CONF_H
#define CONTROL_CONFIG_CONF_H

#include <stdbool.h>
#include <talloc.h>

struct conf_line {
    const char *text;
    int number;          /* in the file as it was read; 0 for a line that was set since */
    const char *key;     /* as conf_key() spells it; NULL for a comment or a blank line */
    const char *value;   /* without its quotes */
    const char *comment; /* what follows the value, or "" */
};

struct conf {
    const char *path;
    const char *folder; /* relative paths in the file start here */
    bool exists;
    const char *newline;
    struct conf_line *lines;
    size_t count;
};

/* Reads a file, given by its absolute path. A missing one reads as empty. NULL on failure. */
struct conf *conf_read(TALLOC_CTX *owner, const char *path);

/* A key in lower case, with - for _ except in the application's own keys. */
char *conf_key(TALLOC_CTX *owner, const char *typed);

/* The key's first value, or NULL. */
const char *conf_get(const struct conf *conf, const char *key);

/* Sets a key where it stands, or on a new last line. A NULL value removes it. */
void conf_set(struct conf *conf, const char *key, const char *value);

bool conf_write(const struct conf *conf);

#endif
