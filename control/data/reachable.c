/* Reads a level at a time, many objects to a round trip. */
#include "control/data/reachable.h"

#include "control/base/progress.h"
#include "control/data/record_formats.h"
#include "control/data/scan.h"
#include "db/core/log.h"

enum {
    LIST_MEMORY = 1 << 20
};

static void note_references(void *data, struct key key, struct slice record)
{
    struct reachable *reachable = data;
    struct reader reader = reader_of(record);

    if (reachable->indexes != NULL && key.size == 0 && kind_at(key, record) == GEM_INDEX)
        marks_set(reachable->indexes, key.id);
    if (reachable->indexes != NULL && key.size > 0 && marks_have(reachable->indexes, key.id))
        return;
    for (uint64_t id; read_next_reference(&reader, &id);) {
        if (id < ID_FIRST_FREE || id == KEY_END.id || !marks_set(reachable->reached, id))
            continue;
        numbers_add(reachable->order, id);
        if (reachable->goal != 0)
            numbers_add(reachable->parents, key.id);
    }
}

struct reachable *reachable_new(uint64_t goal)
{
    gem_session *session = session_current();
    const char *folder = scan_temporary_folder(session);
    struct reachable *reachable = must(talloc(session, struct reachable));

    *reachable = (struct reachable){.reached = marks_new(reachable, folder, MARKS_MEMORY),
                                    .order = numbers_new(reachable, folder, LIST_MEMORY),
                                    .parents = numbers_new(reachable, folder, LIST_MEMORY),
                                    .goal = goal,
                                    .survey = survey_new(reachable, &transaction_current()->view,
                                                         SURVEY_RECORDS, note_references, reachable)};
    return reachable;
}

void reachable_skip_index_entries(struct reachable *reachable)
{
    reachable->indexes = marks_new(reachable, scan_temporary_folder(session_current()), MARKS_MEMORY);
}

void reachable_from(struct reachable *reachable, uint64_t first, uint64_t end)
{
    struct survey *survey = reachable->survey;
    uint64_t level_end = reachable->followed;

    survey_add(survey, (struct range){key_of(first), key_of(end)});
    while (reachable->goal == 0 || !reachable_has(reachable, reachable->goal)) {
        if (survey_pending(survey) == 0 && reachable->followed == level_end)
            level_end = numbers_count(reachable->order);
        while (reachable->followed < level_end && survey_pending(survey) < FETCH_QUERY_LIMIT)
            survey_add(survey, range_of_object(numbers_at(reachable->order, reachable->followed++)));
        if (survey_pending(survey) == 0)
            return;
        progress_show("following references", (int64_t)reachable->followed, 0);
        survey_step(survey);
    }
}
