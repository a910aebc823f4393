/*
 * Writing values as JSON. It goes straight from the object graph to bytes: a jansson tree in between would
 * cost allocations that temporary object space cannot count, and that an exception would leak.
 */
#ifndef FCGI_WORKER_HTTP_JSON_H
#define FCGI_WORKER_HTTP_JSON_H

#include <gempool/value.h>

#include "db/core/buffer.h"
#include "db/core/json_write.h"

enum {
    NESTING_LIMIT = 64
};

struct json_output {
    struct buffer *buffer;
    void (*charge)(void *data, size_t more); /* called before the buffer grows; it may raise, or be NULL */
    void *data;
    bool bytes_may_be_text; /* and a string may be bytes, as in Lua, which has one type for both */
};

/* Adds a value, by the rules of gem_reply_object. If it raises, part of the value may have been added. */
void json_add_value(const struct json_output *output, gem_value value, const char *const *follow);

/* Adds the name of an object's member, which is a string or an integer, with its comma and its colon. */
void json_add_key(const struct json_output *output, gem_value key, bool is_first);

/* Whether a key is among the names to follow, which may be NULL. */
bool json_is_named(const char *const *follow, gem_value key);

/* Adds valid UTF-8 as a string. It needs no session and never raises. */
void json_add_text(struct buffer *buffer, const char *text);

/* strtod, whatever locale the application has set. */
double double_parse(const char *text, char **end);

#endif
