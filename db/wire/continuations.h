/* The records of continuation transactions, which sessions write and the stone acts on: docs/storage.md. */
#ifndef DB_WIRE_CONTINUATIONS_H
#define DB_WIRE_CONTINUATIONS_H

#include "db/wire/message.h"
#include "db/wire/record.h"

#define CONTINUATION_GONE                                                                                    \
    "the continuation has ended or expired: see continuation-lifetime, continuation-history and "            \
    "history-limit"

/* The first byte of each subkey. */
enum continuation_tag {
    CONTINUATION_PIN = 1, /* its first view, its id -> its name, when it began, whether it is transient */
    CONTINUATION_NAME,    /* its name -> its id */
    CONTINUATION_STATE, /* its id -> its name, its first and latest timestamps, its park, whether it locks */
    CONTINUATION_PAGE,  /* its id, a timestamp -> see db/transaction/pages.h */
    CONTINUATION_LOCK,  /* its id, an object's id -> the kind of lock */
    CONTINUATION_ENDED  /* its id -> nothing; the stone has yet to delete its pages and locks */
};

/* A key of the tag and then up to two numbers. */
static inline struct key continuation_key(struct held_key *room, enum continuation_tag tag, size_t count,
                                          uint64_t first, uint64_t second)
{
    room->bytes[0] = (uint8_t)tag;
    store_u64(room->bytes + 1, first);
    store_u64(room->bytes + 1 + sizeof first, second);
    room->key = (struct key){ID_CONTINUATIONS, room->bytes, 1 + count * sizeof first};
    return room->key;
}

static inline struct key continuation_name_key(struct held_key *room, gem_value name)
{
    continuation_key(room, CONTINUATION_NAME, 0, 0, 0);
    return key_extend(room, (struct slice){(const uint8_t *)name.string, name.size});
}

static inline bool is_continuation_key(struct key key, enum continuation_tag tag, size_t count)
{
    return key.id == ID_CONTINUATIONS && key.size == 1 + count * sizeof(uint64_t) && key.sub[0] == tag;
}

static inline uint64_t continuation_key_number(struct key key, size_t position)
{
    return load_u64(key.sub + 1 + position * sizeof(uint64_t));
}

/* Appends the operations that end a continuation. */
static inline void write_continuation_end(struct buffer *operations, uint64_t id, uint64_t view,
                                          gem_value name)
{
    struct operation operation = {.code = OPERATION_DELETE};
    struct held_key room;

    operation.key = continuation_key(&room, CONTINUATION_PIN, 2, view, id);
    write_operation(operations, &operation);
    operation.key = continuation_name_key(&room, name);
    write_operation(operations, &operation);
    operation.key = continuation_key(&room, CONTINUATION_STATE, 1, id, 0);
    write_operation(operations, &operation);
    operation.code = OPERATION_PUT;
    operation.key = continuation_key(&room, CONTINUATION_ENDED, 1, id, 0);
    write_operation(operations, &operation);
}

#endif
