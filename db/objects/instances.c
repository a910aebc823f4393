/* Finds the objects of a class by following every reference from the roots, many objects to a round trip. */
#include <gempool/collect.h>
#include <gempool/memory.h>
#include <stdlib.h>

#include "db/core/clock.h"
#include "db/core/log.h"
#include "db/core/value.h"
#include "db/objects/layout.h"
#include "db/objects/marks.h"
#include "db/session/survey.h"

enum {
    PAUSE_LIMIT_MS = 2000
};

/* A search's result, which serves the calls that go on through it. A transaction has a list of them. */
struct instances {
    struct instances *next;
    uint64_t round;
    int64_t used_at;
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

    struct header header =
        key.size == 0 && key.id >= ID_FIRST_FREE ? read_header(&reader) : (struct header){0};
    if (header.kind == GEM_OBJECT && (header.traits & TRAIT_DELETED) == 0 &&
        gem_equal(read_value(&reader), search->instances->class_name))
        buffer_add(&search->instances->ids, &key.id, sizeof key.id);
    for (uint64_t id; read_next_reference(&reader, &id);)
        marks_add(search->marks, id);
}

/* A survey would not see the transaction's own writes. */
static void visit_with_writes(struct transaction *transaction, struct search *search, uint64_t id)
{
    struct range range = range_of_object(id);
    const struct record *record;
    struct held_key next;

    for (struct held_key at;
         (record = records_seek(transaction, range, false, &at, READ_UNCHECKED)) != NULL;) {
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
static struct instances *search_for(struct transaction *transaction, gem_value class_name)
{
    struct instances *instances = must(talloc_zero(gem_context(), struct instances));
    TALLOC_CTX *work = must(talloc_new(instances));
    const char *folder = must(talloc_asprintf(work, "%s/data", transaction->session->link->home));
    struct search search = {instances, marks_new(work, folder, MARKS_MEMORY)};
    struct survey *survey = survey_new(work, &transaction->view, SURVEY_RECORDS, visit, &search);

    instances->class_name = gem_string(must(talloc_strdup(instances, class_name.string)));
    instances->ids.owner = instances;
    marks_add(search.marks, ID_APPLICATIONS);
    marks_add(search.marks, ID_ROOT);
    visit_with_writes(transaction, &search, ID_MIGRATIONS);
    while (marks_untaken(search.marks) > 0 || survey_pending(survey) > 0) {
        while (marks_untaken(search.marks) > 0 && survey_pending(survey) < FETCH_QUERY_LIMIT) {
            uint64_t id = marks_take(search.marks);
            if (records_any_written(transaction, range_of_object(id)))
                visit_with_writes(transaction, &search, id);
            else
                survey_add(survey, range_of_object(id));
        }
        if (survey_pending(survey) > 0)
            survey_step(survey);
        transaction_for_reading(); /* which lets a timeout in */
    }
    talloc_free(work);
    if (instances->ids.size > 0)
        qsort(instances->ids.data, instances->ids.size / sizeof(uint64_t), sizeof(uint64_t), compare_ids);
    instances->round = transaction->serial;
    return instances;
}

/* Takes the class's result off the list, and frees those of the others that are out of date. */
static struct instances *take_result(struct transaction *transaction, gem_value class_name)
{
    struct instances *wanted = NULL;

    for (struct instances **link = &transaction->root->instances, *each; (each = *link) != NULL;) {
        bool is_current = each->round == transaction->serial || clock_ms() - each->used_at < PAUSE_LIMIT_MS;
        if (is_current && !gem_equal(each->class_name, class_name)) {
            link = &each->next;
            continue;
        }
        *link = each->next;
        if (is_current)
            wanted = talloc_steal(gem_context(), each);
        else
            talloc_free(each);
    }
    return wanted;
}

static gem_object *first_after(const struct instances *instances, uint64_t after_id)
{
    const uint64_t *ids = (const uint64_t *)instances->ids.data;
    size_t count = instances->ids.size / sizeof *ids;
    size_t first = 0;
    gem_object *found = NULL;

    for (size_t end = count; first < end;) {
        size_t middle = first + (end - first) / 2;
        if (ids[middle] <= after_id)
            first = middle + 1;
        else
            end = middle;
    }
    while (found == NULL && first < count)
        found = gem_find(ids[first++]);
    return found;
}

/* A loop that commits as it goes would be quadratic if each transaction searched again. */
gem_object *gem_next_instance(const char *class_name, uint64_t after_id)
{
    struct transaction *transaction = transaction_for_reading();
    gem_value name = gem_string(class_name);

    check_name(name, "a class's name");

    struct instances *instances = take_result(transaction, name);
    gem_object *found = instances != NULL && after_id != 0 ? first_after(instances, after_id) : NULL;
    if (found == NULL && (instances == NULL || after_id == 0 || instances->round != transaction->serial)) {
        talloc_free(instances);
        instances = search_for(transaction, name);
        found = first_after(instances, after_id);
    }
    if (found == NULL) {
        talloc_free(instances);
        return NULL;
    }
    instances->used_at = clock_ms();
    instances->next = transaction->root->instances;
    transaction->root->instances = instances;
    /* In a gem the next transaction is another request's, so the result ends with this one. */
    talloc_steal(transaction->session->link->pipelined ? arena_pool(transaction->root->arena)
                                                       : transaction->root,
                 instances);
    return found;
}
