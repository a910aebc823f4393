/* Reads a level at a time, many objects to a round trip. */
#include "control/data/reachable.h"

#include "control/base/progress.h"
#include "control/data/scan.h"
#include "control/data/shapes.h"
#include "db/core/log.h"

enum {
    LIST_MEMORY = 1 << 20
};

static void note_references(void *data, struct key key, struct slice record)
{
    struct reach *reach = data;
    struct reader reader = reader_of(record);

    if (reach->indexes != NULL && key.size == 0 && kind_at(key, record) == GEM_INDEX)
        marks_set(reach->indexes, key.id);
    if (reach->indexes != NULL && key.size > 0 && marks_have(reach->indexes, key.id))
        return;
    for (uint64_t id; read_next_reference(&reader, &id);) {
        if (id < ID_FIRST_FREE || id == KEY_END.id || !marks_set(reach->reached, id))
            continue;
        numbers_add(reach->order, id);
        if (reach->goal != 0)
            numbers_add(reach->parents, key.id);
    }
}

struct reach *reach_new(uint64_t goal)
{
    gem_session *session = session_current();
    const char *folder = tour_folder(session);
    struct reach *reach = must(talloc(session, struct reach));

    *reach = (struct reach){
        .reached = marks_new(reach, folder, MARKS_MEMORY),
        .order = numbers_new(reach, folder, LIST_MEMORY),
        .parents = numbers_new(reach, folder, LIST_MEMORY),
        .goal = goal,
        .survey = survey_new(reach, &transaction_current()->view, SURVEY_RECORDS, note_references, reach)};
    return reach;
}

void reach_pass_over_entries(struct reach *reach)
{
    reach->indexes = marks_new(reach, tour_folder(session_current()), MARKS_MEMORY);
}

void reach_from(struct reach *reach, uint64_t first, uint64_t end)
{
    struct survey *survey = reach->survey;
    uint64_t level_end = reach->followed;

    survey_add(survey, (struct range){key_of(first), key_of(end)});
    while (reach->goal == 0 || !reach_has(reach, reach->goal)) {
        if (survey_pending(survey) == 0 && reach->followed == level_end)
            level_end = numbers_count(reach->order);
        while (reach->followed < level_end && survey_pending(survey) < FETCH_QUERY_LIMIT)
            survey_add(survey, range_of_object(numbers_at(reach->order, reach->followed++)));
        if (survey_pending(survey) == 0)
            return;
        progress_show("following references", (int64_t)reach->followed, 0);
        survey_step(survey);
    }
}
