/* Strings and JSON values that hang from talloc contexts. */
#ifndef CONTROL_BASE_TEXT_H
#define CONTROL_BASE_TEXT_H

#include <jansson.h>
#include <stdbool.h>
#include <stdint.h>
#include <talloc.h>

#include "db/core/json_get.h"

#define COUNT_OF(array) (sizeof(array) / sizeof((array)[0]))

char *text_format(TALLOC_CTX *owner, const char *format, ...)
    __attribute__((format(printf, 2, 3), returns_nonnull));

/* A copy, of NULL too. */
char *text_copy(TALLOC_CTX *owner, const char *text);

/* A copy that is safe to print: control characters, and bytes that are not UTF-8, become '?'. */
char *text_printable(TALLOC_CTX *owner, const void *bytes, size_t size);

/* False if either is NULL. */
bool text_equal(const char *left, const char *right);

bool text_starts(const char *text, const char *start);

/* Reads the number of a user or a group. */
bool text_to_id(const char *text, unsigned *id);

/* Cuts the white space off both ends, in place. */
char *text_trim(char *text);

/* Hands the caller's reference to owner, and returns the value. NULL stays NULL. */
json_t *json_owned(TALLOC_CTX *owner, json_t *value);

/* The value on one line, with a final newline. */
char *json_line(TALLOC_CTX *owner, const json_t *value);

#endif
