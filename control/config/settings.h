/* What the settings are, and what their values mean. */
#ifndef CONTROL_CONFIG_SETTINGS_H
#define CONTROL_CONFIG_SETTINGS_H

#include <jansson.h>
#include <stdio.h>

#include "control/config/conf.h"

#define BIND_UNIX "unix:" /* starts a value of the setting bind that names a folder */

enum {
    GEM_LIMIT = 256 /* in one server */
};

enum scope {
    SCOPE_SERVER, /* servers/NAME.conf */
    SCOPE_STONE   /* stone.conf */
};

/*
 * Every setting of the scope by name, with the defaults filled in: sizes in bytes, durations in milliseconds,
 * ports spelled out. The application's own are checked, and left out. NULL on failure.
 */
json_t *settings_read(TALLOC_CTX *owner, const struct conf *conf, enum scope scope);

/*
 * The application's own settings without "app.", the files that they name having been read. NULL on failure.
 */
json_t *settings_read_app(TALLOC_CTX *owner, const struct conf *conf);

/* Checks a server's setting that comes from the command line. A NULL value checks the key alone. */
bool setting_check(const char *key, const char *value);

/* Checks the name of a server or a resource, which becomes part of file names and of nginx's. */
bool name_check(const char *what, const char *name);

/* The milliseconds in a duration such as 10m, or -1. */
int64_t settings_duration(const char *text);

/* The milliseconds that a server's slowest route may take. */
int64_t settings_longest_timeout(const json_t *settings);

void settings_describe(FILE *out);

/* Whether it names a file or folder, which may be given relative to where it was written. */
bool setting_is_path(const char *key);

#endif
