/*
 * A set of keys and ranges, kept as assert operations ready to send: a transaction's reads, or what a request
 * must lock. Past a bound it covers the keys between its closest neighbours too, which can only add
 * conflicts.
 */
#ifndef DB_SESSION_FOOTPRINT_H
#define DB_SESSION_FOOTPRINT_H

#include "db/wire/message.h"

/* Start one as {.operations.owner = context}. */
struct footprint {
    struct buffer operations;
    size_t last_range; /* where the latest range begins in operations, plus one; 0 for none */
    uint64_t first_id; /* the lowest */
};

void footprint_add_key(struct footprint *footprint, struct key key);

/* A range that carries on from the latest one, as the steps of a scan do, takes no more room. */
void footprint_add_range(struct footprint *footprint, struct range range);

/* Adds the key or range of an operation, or of each of a run of them. */
void footprint_add_operation(struct footprint *footprint, const struct operation *operation);
void footprint_add_operations(struct footprint *footprint, struct slice operations);

void footprint_clear(struct footprint *footprint);

#endif
