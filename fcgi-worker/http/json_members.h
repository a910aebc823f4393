/* Taking a member out of a JSON object that has been written, so that a reply can replace it. */
#ifndef FCGI_WORKER_HTTP_JSON_MEMBERS_H
#define FCGI_WORKER_HTTP_JSON_MEMBERS_H

#include "db/core/buffer.h"

/* The hashes of a large object's keys, so that adding a new member needs no search. */
struct json_keys {
    struct buffer table; /* of uint32_t, open-addressed; 0 is a free place */
    size_t count;
    size_t scanned; /* how many of the object's bytes it covers */
};

/* Call it whenever the object is replaced. */
void json_forget_keys(struct json_keys *keys);

/*
 * Takes a member out of an object that json.h wrote, and has only gained members since the last call. The
 * key is as written, with its colon.
 */
void json_remove_member(struct buffer *object, struct json_keys *keys, struct slice key);

#endif
