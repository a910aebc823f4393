/* Copying a request's parameters. */
#ifndef FCGI_WORKER_FASTCGI_PARAMS_H
#define FCGI_WORKER_FASTCGI_PARAMS_H

#include "db/core/buffer.h"

/* Replaces what is in store with a copy of a NULL-ended vector and its strings, and returns the copy. */
static inline char **fcgi_params_copy(char *const *params, struct buffer *store)
{
    size_t count = 0;
    size_t size = 0;

    for (; params[count] != NULL; count++)
        size += strlen(params[count]) + 1;
    size += (count + 1) * sizeof(char *);
    buffer_clear(store);

    char **copy = (char **)buffer_reserve(store, size);
    char *text = (char *)(copy + count + 1);
    for (size_t i = 0; i < count; i++) {
        copy[i] = text;
        text = stpcpy(text, params[i]) + 1;
    }
    copy[count] = NULL;
    store->size = size;
    return copy;
}

#endif
