/*
 * A stream is the entries in some ranges of one index, merged. The ranges may differ in the first parts of
 * the key. What follows those is an entry's *suffix*, and the stream is in the order of suffixes.
 */
#ifndef DB_COLLECTIONS_STREAMS_H
#define DB_COLLECTIONS_STREAMS_H

#include "db/collections/query.h"

/* A way to read one index, or the collection's own dict, for some of a query's conditions. */
struct access {
    const struct wanted_index *index; /* NULL for the dict, whose only part is the id */
    uint64_t object;
    const struct condition *fixed[GEM_INDEX_PART_LIMIT]; /* of its first parts. Each has points */
    int fixed_count;
    const struct condition *bounded; /* of the next part, or NULL */
    bool reverse;
};

struct stream;

struct stream *stream_open(TALLOC_CTX *owner, gem_query *query, const struct access *access);

/* Counts the entries, up to a limit, with no effect on what the transaction has read. */
int64_t stream_estimate(struct stream *stream, int64_t limit);

struct stream_entry {
    struct slice suffix;
    struct slice subkey; /* the record's, in the collection's dict */
    gem_object *record;
};

/* The first entry that has not been passed, which lasts until the stream moves. False at the end. */
bool stream_peek(struct stream *stream, struct stream_entry *entry);

/* Passes the entry that stream_peek gave. */
void stream_pass(struct stream *stream);

/* Passes the entries that come before that suffix. In reverse, those that begin with it are kept. */
void stream_skip_to(struct stream *stream, struct slice suffix, bool keep_longer);

#endif
