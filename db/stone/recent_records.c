/* A table of 4 MB, in which each key has one place. Keys that share a place only push each other out. */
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

struct settled {
    struct place *places;
};

static int free_places(struct settled *settled)
{
    free(settled->places);
    return 0;
}

struct settled *settled_new(TALLOC_CTX *owner)
{
    struct settled *settled = must(talloc(owner, struct settled));

    /* From calloc, a page costs nothing until it is used. */
    settled->places = must(calloc(PLACES, sizeof *settled->places));
    talloc_set_destructor(settled, free_places);
    return settled;
}

/* Objects made together have ids in a row, and so never share a place. */
static size_t place_of(struct key key)
{
    uint64_t hash = 0;

    for (size_t i = 0; i < key.size; i++)
        hash = hash * 257 + key.sub[i] + 1;
    return (key.id + hash) % PLACES;
}

void settled_note(struct settled *settled, struct key key, const struct record *record, uint64_t commit)
{
    struct place *place = &settled->places[place_of(key)];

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

struct record *settled_find(const struct settled *settled, struct key key, uint64_t *commit)
{
    const struct place *place = &settled->places[place_of(key)];

    if (place->commit == 0 || key_compare((struct key){place->id, place->bytes, place->key_size}, key) != 0)
        return NULL;
    *commit = place->commit;
    return record_new((struct slice){place->bytes + key.size, place->record_size});
}
