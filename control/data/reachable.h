/* Finds what references lead to, breadth first, in the current session's view and in bounded memory. */
#ifndef CONTROL_DATA_REACHABLE_H
#define CONTROL_DATA_REACHABLE_H

#include "db/objects/marks.h"
#include "db/session/survey.h"

struct reachable {
    struct marks *reached;
    struct numbers *order;   /* their ids, as they were reached */
    struct numbers *parents; /* with a goal: for each of those, the id that led to it */
    uint64_t goal;
    uint64_t followed; /* how many of the ids in order have had their references followed */
    struct survey *survey;
    struct marks *indexes; /* those that have been met, if their entries are passed over */
};

/* It hangs from the session. With a goal other than 0, following stops once that is reached. */
struct reachable *reachable_new(uint64_t goal);

/*
 * Has references in index entries ignored. A dropped index keeps its entries, but an import does not rebuild
 * them, so an export must not include objects that only they refer to.
 */
void reachable_skip_index_entries(struct reachable *reachable);

/* Follows references from the records of the system ids from first up to, but not including, end. */
void reachable_from(struct reachable *reachable, uint64_t first, uint64_t end);

static inline bool reachable_has(struct reachable *reachable, uint64_t id)
{
    return id < ID_FIRST_FREE || marks_have(reachable->reached, id);
}

#endif
