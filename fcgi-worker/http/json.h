/*
 * Writing values as JSON. It goes straight from the object graph to bytes: a jansson tree in between would
 * cost allocations that temporary object space cannot count, and that an exception would leak.
 */
#ifndef FCGI_WORKER_HTTP_JSON_H
#define FCGI_WORKER_HTTP_JSON_H

#include <gempool/value.h>

#include "db/core/buffer.h"

enum {
    NESTING_LIMIT = 64,
    NUMBER_TEXT_SIZE = 32
};

struct json_output {
    struct buffer *buffer;
    void (*charge)(void *data, size_t more); /* called before the buffer grows; it may raise, or be NULL */
    void *data;
};

/* Adds a value, by the rules of gem_reply_object. If it raises, part of the value may have been added. */
void json_add_value(const struct json_output *output, gem_value value, const char *const *follow);

/* Adds valid UTF-8 as a string. It needs no session and never raises. */
void json_add_text(struct buffer *buffer, const char *text);

/* The hashes of a large object's keys, so that adding a new member needs no search. */
struct json_keys {
    struct buffer table; /* of uint32_t, open-addressed; 0 is a free place */
    size_t count;
    size_t scanned; /* how many of the object's bytes it covers */
};

/* Call it whenever the object is replaced. */
void json_forget_keys(struct json_keys *keys);

/*
 * Takes a member out of an object that was written here, and has only gained members since the last call. The
 * key is as written, with its colon.
 */
void json_remove_member(struct buffer *object, struct json_keys *keys, struct slice key);

/* A number's text, somewhere in space. A double must be finite, and reads back the same in any locale. */
const char *integer_text(int64_t integer, char space[NUMBER_TEXT_SIZE]);
const char *double_text(double real, char space[NUMBER_TEXT_SIZE]);

/* strtod, whatever locale the application has set. */
double double_parse(const char *text, char **end);

#endif
