/* A direct-mapped cache of 4 MB: each key has one place, and evicts whatever other key is there. */
#include "db/stone/recent_records.h"

#include <stdlib.h>

#include "db/core/log.h"

enum {
    PLACES = 16384,
    PLACE_BYTES = 238
};

struct place {
    uint64_t id;
    uint64_t commit; /* 0 if it is empty */
    uint8_t key_size;
    uint8_t record_size;
    uint8_t bytes[PLACE_BYTES]; /* the subkey, then the record */
};

struct recent_records {
    struct place *places;
};

static int free_places(struct recent_records *recent)
{
    free(recent->places);
    return 0;
}

struct recent_records *recent_records_new(TALLOC_CTX *owner)
{
    struct recent_records *recent = must(talloc(owner, struct recent_records));

    /* From calloc, a page costs nothing until it is used. */
    recent->places = must(calloc(PLACES, sizeof *recent->places));
    talloc_set_destructor(recent, free_places);
    return recent;
}

/* Objects made together have ids in a row, and so never share a place. */
static size_t place_of(struct key key)
{
    uint64_t hash = 0;

    for (size_t i = 0; i < key.size; i++)
        hash = hash * 257 + key.sub[i] + 1;
    return (key.id + hash) % PLACES;
}

void recent_records_note(struct recent_records *recent, struct key key, const struct record *record,
                         uint64_t commit)
{
    struct place *place = &recent->places[place_of(key)];

    place->commit = 0;
    if (record == NULL || key.size + record->size > PLACE_BYTES)
        return;
    place->id = key.id;
    place->commit = commit;
    place->key_size = (uint8_t)key.size;
    place->record_size = (uint8_t)record->size;
    memcpy(place->bytes, key.sub, key.size);
    memcpy(place->bytes + key.size, record->bytes, record->size);
}

struct record *recent_records_find(const struct recent_records *recent, struct key key, uint64_t *commit)
{
    const struct place *place = &recent->places[place_of(key)];

    if (place->commit == 0 || key_compare((struct key){place->id, place->bytes, place->key_size}, key) != 0)
        return NULL;
    *commit = place->commit;
    return record_new((struct slice){place->bytes + key.size, place->record_size});
}
