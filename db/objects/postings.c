/* PLACEHOLDER */
#include "db/objects/postings.h"
void postings_add(struct placement *placement, const struct index *index, struct reader *values,
                  struct slice subkey)
{
    (void)index;
    (void)values;
    uint8_t key[SUBKEY_LIMIT] = {SUBKEY_ENTRY};
    memcpy(key + 1, subkey.data, subkey.size);
    placement_add(placement, (struct entry){{key, subkey.size + 1}, {0}, false});
}
const char *postings_name_ending(TALLOC_CTX *owner, const char *language)
{
    return talloc_asprintf(owner, "; words of %s", language);
}
