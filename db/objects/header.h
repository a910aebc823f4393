/* What an object's first record begins with: its kind, its traits and, for a part, its parent. */
#ifndef DB_OBJECTS_HEADER_H
#define DB_OBJECTS_HEADER_H

#include <gempool/object.h>

#include "db/wire/record.h"

/* Stored in one integer with the kind. */
enum trait {
    TRAIT_TABLE = 1 << 4,         /* it takes any key, changing its kind if it must: see table.h */
    TRAIT_LIST = 1 << 5,          /* a table that was a JSON array, and is one even when empty */
    TRAIT_PART = 1 << 6,          /* it belongs to the object that it is first stored in: see parents.h */
    TRAIT_THROUGH_DICTS = 1 << 7, /* an index whose paths go through any dict, as those of format 1 do not */
    TRAIT_BUILDING = 1 << 8,      /* an index that lacks some elements yet: see builds.h */
    TRAIT_WORDS = 1 << 9,         /* an index for text search: see postings.h */
    TRAIT_COLLECTION = 1 << 10,   /* the dict of a declared collection. Its parent holds the declaration */
    TRAIT_RECORD = 1 << 11,       /* a record. Its parent is that dict */
    TRAIT_IN_FIELD = 1 << 12,     /* a list or a table in a record's field, at any depth */
    TRAIT_DELETED = 1 << 13,      /* what is left of a record, for the references that still lead to it */
    TRAITS_DECLARED = TRAIT_COLLECTION | TRAIT_RECORD | TRAIT_IN_FIELD, /* see rules.h */
    TRAIT_FIRST = TRAIT_TABLE,
    TRAIT_LAST = TRAIT_DELETED
};

struct header {
    gem_kind kind;
    unsigned traits;
    uint64_t parent; /* 0 until a part has been stored. It is no reference, and keeps nothing alive */
};

static inline int64_t read_header_integer(struct reader *reader)
{
    if (reader->left == 0 || *reader->at != TAG_INT)
        return read_value(reader).integer;
    read_byte(reader);
    return read_signed(reader);
}

static inline struct header read_header(struct reader *reader)
{
    unsigned bits = (unsigned)read_header_integer(reader);
    struct header header = {bits % TRAIT_FIRST, bits - bits % TRAIT_FIRST, 0};

    if ((header.traits & TRAIT_PART) != 0)
        header.parent = (uint64_t)read_header_integer(reader);
    return header;
}

static inline void write_header(struct buffer *buffer, struct header header)
{
    write_value(buffer, gem_int(header.kind | header.traits));
    if ((header.traits & TRAIT_PART) != 0)
        write_value(buffer, gem_int((int64_t)header.parent));
}

#endif
