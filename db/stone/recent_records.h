/*
 * Copies of small records that were written lately, and are now in the store alone. Every write needs the
 * record that it supersedes, and finding that in the store costs more than the rest of the commit.
 */
#ifndef DB_STONE_RECENT_RECORDS_H
#define DB_STONE_RECENT_RECORDS_H

#include "db/wire/key.h"
#include "db/wire/record.h"

struct recent_records;

struct recent_records *recent_records_new(TALLOC_CTX *owner);

/* Tells it what the store now holds under a key: NULL for nothing. It must hear of every change. */
void recent_records_note(struct recent_records *recent, struct key key, const struct record *record,
                         uint64_t commit);

/* A new copy of the key's record, or NULL if the store must be asked. */
struct record *recent_records_find(const struct recent_records *recent, struct key key, uint64_t *commit);

#endif
