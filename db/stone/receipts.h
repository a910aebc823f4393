/*
 * Each session's receipt, kept in memory and stored with the batch that holds its commits. After losing the
 * stone, a session logs in again with the same token, and learns from it which commits landed (invariant 4).
 */
#ifndef DB_STONE_RECEIPTS_H
#define DB_STONE_RECEIPTS_H

#include <bsd/sys/queue.h>

#include "db/store/store.h"
#include "db/wire/message.h"

struct kept_receipt {
    struct receipt receipt;
    uint64_t token;
    uint64_t commit; /* the receipt may be shown only once this commit is durable */
    bool unwritten;
    bool in_use;
    bool ended; /* the session logged out: delete it */
    LIST_ENTRY(kept_receipt) link;
};

struct receipts;

struct receipts *receipts_new(TALLOC_CTX *owner, struct store *store);

/* The token's receipt: from memory, else from disk, else empty. */
struct kept_receipt *receipts_open(struct receipts *receipts, uint64_t token);

/* Appends the unwritten ones in a form that receipts_store takes. */
void receipts_take_changes(struct receipts *receipts, struct buffer *changes);

/* Frees the receipts that no session is using, and whose stored copies are up to date. */
void receipts_forget_unused(struct receipts *receipts, uint64_t durable);

/* Inside the store's write transaction, on any thread. */
void receipts_store(struct store *store, struct slice changes);

/* Deletes from disk the receipts of sessions that died long ago. */
void receipts_expire(struct receipts *receipts);

#endif
