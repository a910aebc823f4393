/* Finds what references lead to, breadth first, in the current session's view and in bounded memory. */
#ifndef CONTROL_DATA_REACH_H
#define CONTROL_DATA_REACH_H

#include "db/objects/marks.h"
#include "db/session/survey.h"

struct reach {
    struct marks *reached;
    struct numbers *order;   /* their ids, as they were reached */
    struct numbers *parents; /* with a goal: for each of those, the id that led to it */
    uint64_t goal;
    uint64_t followed; /* of the order */
    struct survey *survey;
};

/* It hangs from the session. With a goal other than 0, following stops once that is reached. */
struct reach *reach_new(uint64_t goal);

/* Follows the references in the records of these ids of gempool's own: from first up to, and without, end. */
void reach_from(struct reach *reach, uint64_t first, uint64_t end);

static inline bool reach_has(struct reach *reach, uint64_t id)
{
    return id < ID_FIRST_FREE || marks_have(reach->reached, id);
}

#endif
