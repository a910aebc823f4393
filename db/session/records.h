/*
 * The ordered map as the current transaction sees it: its own writes over its view. Objects are built from
 * this. A record that is returned lasts until the next call here, unless it is lent. Any of them may raise.
 */
#ifndef DB_SESSION_RECORDS_H
#define DB_SESSION_RECORDS_H

#include "db/session/session.h"

/* No record may be larger: a commit has to carry it. */
#define RECORD_LIMIT ((size_t)192 << 20)

enum reading {
    READ_ASSERTED, /* a serializable commit checks that it still holds */
    READ_SETTLED,  /* only for what never changes once it is there, such as an object's kind */
    READ_UNNOTICED /* nothing that the transaction does or says depends on it */
};

/* The key's record, or NULL. */
struct record *records_get(gem_session *session, struct key key, enum reading reading);

/* The first record of a range within one object, in that direction, and its key; or NULL. */
struct record *records_seek(gem_session *session, struct range range, bool reverse, struct held_key *found,
                            enum reading reading);

void records_put(gem_session *session, struct key key, struct slice bytes);
void records_delete(gem_session *session, struct key key);

/* Adds to the sum that the key's record begins with. It reads nothing, and merges with other adds. */
void records_add(gem_session *session, struct key key, int64_t delta);

/* Puts the first record of a new object, and returns its id. */
uint64_t records_create(gem_session *session, struct slice bytes);

/* Keeps a record until the transaction ends, or until records_take_back is given an earlier mark. */
void records_lend(gem_session *session, struct record *record);
size_t records_mark(const gem_session *session);
void records_take_back(gem_session *session, size_t mark);

#endif
