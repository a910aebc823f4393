/* Finds the objects of a class by following every reference from the roots, many objects to a round trip. */
#include <gempool/collect.h>
#include <gempool/memory.h>
#include <stdlib.h>

#include "db/core/log.h"
#include "db/core/value.h"
#include "db/objects/layout.h"
#include "db/objects/marks.h"
#include "db/session/survey.h"

/* The last search's result, which serves the calls after it in the same transaction. */
struct instances {
    uint64_t round;
    gem_value class_name;
    struct buffer ids; /* of uint64_t, in order */
};

struct search {
    struct instances *instances;
    struct marks *marks;
};

/* An index leads only to its collection's elements. */
static void visit(void *data, struct key key, struct slice record)
{
    struct search *search = data;
    struct reader reader = reader_of(record);

    if (key_is_bookkeeping(key) && key.id >= ID_FIRST_FREE)
        return;
    if (key.size == 0 && key.id >= ID_FIRST_FREE && read_header(&reader).kind == GEM_OBJECT &&
        gem_equal(read_value(&reader), search->instances->class_name))
        buffer_add(&search->instances->ids, &key.id, sizeof key.id);
    for (uint64_t id; read_next_reference(&reader, &id);)
        marks_add(search->marks, id);
}

/* A survey would not see the transaction's own writes. */
static void visit_with_writes(gem_session *session, struct search *search, uint64_t id)
{
    struct range range = range_of_object(id);
    const struct record *record;
    struct held_key next;

    for (struct held_key at; (record = records_seek(session, range, false, &at, READ_SETTLED)) != NULL;) {
        visit(search, at.key, record_slice(record));
        range.from = key_hold_next(&next, at.key);
    }
}

static int compare_ids(const void *left, const void *right)
{
    return (*(const uint64_t *)left > *(const uint64_t *)right) -
           (*(const uint64_t *)left < *(const uint64_t *)right);
}

/* The object log and continuations are no roots here: what only they remember has been deleted. */
static struct instances *search_for(gem_session *session, gem_value class_name)
{
    struct instances *instances = must(talloc_zero(gem_context(), struct instances));
    TALLOC_CTX *work = must(talloc_new(instances));
    const char *folder = must(talloc_asprintf(work, "%s/data", session->link->home));
    struct search search = {instances, marks_new(work, folder, MARKS_MEMORY)};
    struct survey *survey = survey_new(work, session, SURVEY_RECORDS, visit, &search);

    instances->class_name = gem_string(must(talloc_strdup(instances, class_name.string)));
    instances->ids.owner = instances;
    marks_add(search.marks, ID_APPLICATIONS);
    marks_add(search.marks, ID_ROOT);
    visit_with_writes(session, &search, ID_MIGRATIONS);
    while (marks_untaken(search.marks) > 0 || survey_pending(survey) > 0) {
        while (marks_untaken(search.marks) > 0 && survey_pending(survey) < FETCH_QUERY_LIMIT) {
            uint64_t id = marks_take(search.marks);
            if (keymap_start(&session->writes->keys, range_of_object(id), false) != NULL)
                visit_with_writes(session, &search, id);
            else
                survey_add(survey, range_of_object(id));
        }
        if (survey_pending(survey) > 0)
            survey_step(survey);
        session_for_reading(); /* which lets a timeout in */
    }
    talloc_free(work);
    if (instances->ids.size > 0)
        qsort(instances->ids.data, instances->ids.size / sizeof(uint64_t), sizeof(uint64_t), compare_ids);
    instances->round = session->read_round;
    return talloc_steal(session, instances);
}

gem_object *gem_next_instance(const char *class_name, uint64_t after_id)
{
    gem_session *session = session_for_reading();
    gem_value name = gem_string(class_name);

    check_name(name, "a class's name");
    if (after_id == 0 || session->instances == NULL || session->instances->round != session->read_round ||
        !gem_equal(session->instances->class_name, name)) {
        TALLOC_FREE(session->instances);
        session->instances = search_for(session, name);
    }

    const uint64_t *ids = (const uint64_t *)session->instances->ids.data;
    size_t count = session->instances->ids.size / sizeof *ids;
    size_t first = 0;
    for (size_t end = count; first < end;) {
        size_t middle = first + (end - first) / 2;
        if (ids[middle] <= after_id)
            first = middle + 1;
        else
            end = middle;
    }
    return first < count ? handle_of(ids[first]) : NULL;
}
