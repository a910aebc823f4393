/*
 * Copies of small records that were written lately, and are now in the store alone. Every write needs the
 * record that it supersedes, and finding that in the store costs more than the rest of the commit.
 */
#ifndef DB_STONE_SETTLED_H
#define DB_STONE_SETTLED_H

#include "db/wire/key.h"
#include "db/wire/record.h"

struct settled;

struct settled *settled_new(TALLOC_CTX *owner);

/* Tells it what the store now holds under a key: NULL for nothing. It must hear of every change. */
void settled_note(struct settled *settled, struct key key, const struct record *record, uint64_t commit);

/* A new copy of the key's record, or NULL if the store must be asked. */
struct record *settled_find(const struct settled *settled, struct key key, uint64_t *commit);

#endif
