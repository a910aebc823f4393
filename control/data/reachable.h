/* Finds what references lead to, breadth first, in the current session's view and in bounded memory. */
#ifndef CONTROL_DATA_REACHABLE_H
#define CONTROL_DATA_REACHABLE_H

#include "db/objects/marks.h"
#include "db/session/survey.h"

struct reach {
    struct marks *reached;
    struct numbers *order;   /* their ids, as they were reached */
    struct numbers *parents; /* with a goal: for each of those, the id that led to it */
    uint64_t goal;
    uint64_t followed; /* of the order */
    struct survey *survey;
    struct marks *indexes; /* those that have been met, if their entries are passed over */
};

/* It hangs from the session. With a goal other than 0, following stops once that is reached. */
struct reach *reach_new(uint64_t goal);

/* The entries of indexes then lead nowhere. A dropped index still has its own, and no import rebuilds them.
 */
void reach_pass_over_entries(struct reach *reach);

/* Follows the references in the records of these ids of gempool's own: from first up to, and without, end. */
void reach_from(struct reach *reach, uint64_t first, uint64_t end);

static inline bool reach_has(struct reach *reach, uint64_t id)
{
    return id < ID_FIRST_FREE || marks_have(reach->reached, id);
}

#endif
