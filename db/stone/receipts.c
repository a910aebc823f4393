/* Keeps receipts in memory and in the meta tree. */
#include "db/stone/receipts.h"

#include "db/core/clock.h"
#include "db/core/log.h"

#define PREFIX "receipt"

enum {
    PREFIX_SIZE = sizeof PREFIX - 1,
    NAME_SIZE = PREFIX_SIZE + sizeof(uint64_t),
    EXPIRY_STEP = 100000
};

struct receipts {
    struct store *store;
    LIST_HEAD(, kept_receipt) kept;
    struct buffer scratch;
};

struct receipts *receipts_new(TALLOC_CTX *owner, struct store *store)
{
    struct receipts *receipts = must(talloc(owner, struct receipts));

    *receipts = (struct receipts){.store = store, .scratch.owner = receipts};
    return receipts;
}

static struct slice name_of(uint8_t name[NAME_SIZE], uint64_t token)
{
    memcpy(name, PREFIX, PREFIX_SIZE); /* NOLINT(bugprone-not-null-terminated-result): a key, not a string */
    store_u64(name + PREFIX_SIZE, token);
    return (struct slice){name, NAME_SIZE};
}

static struct kept_receipt *load(struct receipts *receipts, uint64_t token)
{
    struct kept_receipt *kept = must(talloc_zero(receipts, struct kept_receipt));
    uint8_t name[NAME_SIZE];
    struct store_item item;

    kept->token = token;
    store_read_begin(receipts->store);
    if (store_find(receipts->store, TREE_META, name_of(name, token), &item)) {
        struct reader reader = reader_of(item.value);
        read_varint(&reader);
        read_receipt(&reader, &kept->receipt);
    }
    store_read_end(receipts->store);
    LIST_INSERT_HEAD(&receipts->kept, kept, link);
    return kept;
}

struct kept_receipt *receipts_open(struct receipts *receipts, uint64_t token)
{
    struct kept_receipt *kept = LIST_FIRST(&receipts->kept);

    while (kept != NULL && kept->token != token)
        kept = LIST_NEXT(kept, link);
    return kept != NULL ? kept : load(receipts, token);
}

void receipts_take_changes(struct receipts *receipts, struct buffer *changes)
{
    struct kept_receipt *kept;

    LIST_FOREACH (kept, &receipts->kept, link) {
        if (!kept->unwritten)
            continue;
        kept->unwritten = false;
        receipts->scratch.size = 0;
        if (!kept->ended) {
            write_varint(&receipts->scratch, (uint64_t)clock_wall_ms());
            write_receipt(&receipts->scratch, &kept->receipt);
        }
        write_u64(changes, kept->token);
        write_sized(changes, buffer_slice(&receipts->scratch));
    }
}

void receipts_forget_unused(struct receipts *receipts, uint64_t durable)
{
    struct kept_receipt *kept;
    struct kept_receipt *next;

    LIST_FOREACH_SAFE (kept, &receipts->kept, link, next) {
        if (!kept->in_use && !kept->unwritten && kept->commit <= durable) {
            LIST_REMOVE(kept, link);
            talloc_free(kept);
        }
    }
}

void receipts_store(struct store *store, struct slice changes)
{
    uint8_t room[NAME_SIZE];

    for (struct reader reader = reader_of(changes); reader.left > 0;) {
        struct slice name = name_of(room, read_u64(&reader));
        struct slice value = read_sized(&reader);
        if (value.size > 0)
            store_put(store, TREE_META, name, value);
        else
            store_delete(store, TREE_META, name);
    }
}

void receipts_expire(struct receipts *receipts)
{
    struct buffer *expired = &receipts->scratch;
    uint8_t first[NAME_SIZE];
    struct store_item item;

    expired->size = 0;
    store_begin(receipts->store);
    store_read_begin(receipts->store);
    for (bool more = store_seek(receipts->store, TREE_META, name_of(first, 0), false, &item);
         more && item.key.size == NAME_SIZE && memcmp(item.key.data, PREFIX, PREFIX_SIZE) == 0 &&
         expired->size < EXPIRY_STEP;
         more = store_step(receipts->store, TREE_META, false, &item)) {
        struct reader reader = reader_of(item.value);
        if ((int64_t)read_varint(&reader) < clock_wall_ms() - RECEIPT_LIFETIME_MS) {
            buffer_add(expired, item.key.data + PREFIX_SIZE, sizeof(uint64_t));
            write_varint(expired, 0);
        }
    }
    store_read_end(receipts->store);
    receipts_store(receipts->store, buffer_slice(expired));
    store_commit(receipts->store);
}
