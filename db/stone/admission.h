/*
 * Chooses which lookups that miss a full page cache get a block. A scan's do. Of the others it picks a few at
 * random, so a block that is often wanted soon comes in, and one that is wanted once seldom evicts another.
 */
#ifndef DB_STONE_ADMISSION_H
#define DB_STONE_ADMISSION_H

#include "db/wire/key.h"

enum {
    NEARBY_IDS = 16, /* objects this close are taken to be read in order */
    RECENT_IDS = 64
};

/* It may start as all zeros. */
struct admission {
    uint64_t
        recent[RECENT_IDS]; /* the objects that were last missed, and those at the ends of the last fills */
    unsigned next;
    unsigned seed;
};

bool admission_grants(struct admission *admission, struct key missed);

/* A scan's next miss will lie at one end of what was just filled. */
void admission_note_fill(struct admission *admission, struct range filled);

#endif
