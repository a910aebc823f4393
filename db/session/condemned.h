/* Objects that the collector has condemned and not yet deleted. No commit may write or refer to one. */
#ifndef DB_SESSION_CONDEMNED_H
#define DB_SESSION_CONDEMNED_H

#include "db/session/records.h"
#include "db/wire/condemned.h"

static inline bool object_condemned(gem_session *session, uint64_t id)
{
    struct held_key room;

    return records_get(session, SENTENCE_KEY, READ_SETTLED) != NULL &&
           block_lists(records_get(session, block_key(&room, id), READ_SETTLED), id);
}

#endif
