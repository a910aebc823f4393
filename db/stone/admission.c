/* Tells a scan's misses from scattered ones, by the ids of the last few. */
#include "db/stone/admission.h"

#include <stdlib.h>

enum {
    ADMITTED_SHARE = 16 /* of the scattered misses */
};

static void remember(struct admission *admission, uint64_t id)
{
    admission->recent[admission->next++ % RECENT_IDS] = id;
}

static bool is_near_recent(const struct admission *admission, uint64_t id)
{
    for (size_t i = 0; i < RECENT_IDS; i++) {
        uint64_t other = admission->recent[i];
        if ((id > other ? id - other : other - id) <= NEARBY_IDS)
            return true;
    }
    return false;
}

/* All the entries of a collection have its id, which therefore says nothing of how close they are. */
bool admission_grants(struct admission *admission, struct key missed)
{
    if (missed.size == 0) {
        if (is_near_recent(admission, missed.id))
            return true;
        remember(admission, missed.id);
    }
    return rand_r(&admission->seed) % ADMITTED_SHARE == 0;
}

void admission_note_fill(struct admission *admission, struct range filled)
{
    remember(admission, filled.from.id);
    remember(admission, filled.to.id);
}
