/*
 * A session's bounded copy of what its view sees. Besides records it remembers where there are none, so that
 * scans and failed lookups need no round trip either. An entry lasts until the cache is next changed.
 */
#ifndef DB_SESSION_CACHE_H
#define DB_SESSION_CACHE_H

#include <bsd/sys/queue.h>

#include "db/wire/keymap.h"
#include "db/wire/message.h"
#include "db/wire/record.h"

enum knowledge {
    KNOWN_NOTHING, /* the entry only marks where a gap ends */
    KNOWN_ABSENT,
    KNOWN_RECORD,
    KNOWN_LARGE /* there is a record, not held here */
};

struct cached {
    struct keynode node;
    TAILQ_ENTRY(cached) by_age;
    struct record *record;
    uint64_t commit; /* no earlier than the commit that made it so */
    uint8_t knowledge;
    bool gap_follows; /* there is no record between this key and the next entry's */
    bool used;
};

struct cache {
    struct keymap entries;
    TAILQ_HEAD(, cached) by_age;
    size_t size;
    size_t limit;
};

struct cache *cache_new(TALLOC_CTX *owner, size_t limit);
void cache_clear(struct cache *cache);

/* Evicts down to the limit. Nothing else evicts, so what was just fetched is there to be read. */
void cache_trim(struct cache *cache);

/* False if the stone must be asked. Otherwise *entry is the key's, or NULL when the key lies in a gap. */
bool cache_get(struct cache *cache, struct key key, struct cached **entry);

enum seek_result {
    SEEK_FOUND,
    SEEK_NONE,
    SEEK_NEEDS_RECORD, /* fetch the entry's key */
    SEEK_NEEDS_RANGE   /* fetch onward from the entry's key, or from the start of the range if it is NULL */
};

/* Looks for the first record of a range, in that direction. */
enum seek_result cache_seek(struct cache *cache, struct range range, bool reverse, struct cached **entry);

/* What the stone says of one key, in a fetch or in the feed. */
struct news {
    struct key key;
    enum holding holding;
    struct slice bytes;
    uint64_t commit;
};

/* Takes in a fetched record; then the range whose records have all been taken in. */
void cache_add(struct cache *cache, const struct news *news);
void cache_cover(struct cache *cache, struct range range, uint64_t view);

/* Follows a commit. A key that the cache knows nothing of is ignored, unless it is wanted. */
void cache_update(struct cache *cache, const struct news *news, bool wanted);

#endif
