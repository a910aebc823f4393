/* Small steps that the parsers of this folder share. */
#ifndef FCGI_WORKER_HTTP_TEXT_H
#define FCGI_WORKER_HTTP_TEXT_H

#include <stdbool.h>

#include "db/core/buffer.h"

#define ALPHANUMERIC "ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789"
#define TOKEN_CHARACTERS ALPHANUMERIC "!#$%&'*+-.^_`|~"

/* Whether the text can name a header or a cookie. */
static inline bool is_token(const char *text)
{
    return text[0] != '\0' && text[strspn(text, TOKEN_CHARACTERS)] == '\0';
}

static inline struct slice slice_of_text(const char *text)
{
    return (struct slice){(const uint8_t *)text, strlen(text)};
}

static inline struct slice slice_after(struct slice slice, size_t count)
{
    return (struct slice){slice.data + count, slice.size - count};
}

/* Takes what comes before the separator, and the separator. With none, takes everything and returns false. */
static inline bool slice_split(struct slice *rest, char separator, struct slice *front)
{
    const uint8_t *found = memchr(rest->data, separator, rest->size);

    *front = (struct slice){rest->data, found != NULL ? (size_t)(found - rest->data) : rest->size};
    *rest = slice_after(*rest, front->size + (found != NULL));
    return found != NULL;
}

/* Drops spaces and tabs from both ends. */
static inline struct slice slice_trim(struct slice slice)
{
    while (slice.size > 0 && (slice.data[0] == ' ' || slice.data[0] == '\t'))
        slice = slice_after(slice, 1);
    while (slice.size > 0 && (slice.data[slice.size - 1] == ' ' || slice.data[slice.size - 1] == '\t'))
        slice.size--;
    return slice;
}

#endif
