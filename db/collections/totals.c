/* Counts, sums and groups. Where an index has all that they need, they read no record. */
#include <stdlib.h>

#include "db/collections/run.h"
#include "db/core/log.h"
#include "db/core/value.h"
#include "db/objects/sort_key.h"

enum {
    GROUP_COST = 256
};

int64_t gem_count(gem_query *query)
{
    int64_t count;

    query_enter(query);
    if (query->condition_count == 0 && query->search == NULL && query->place.size == 0 &&
        query->collection.load == 0) {
        count = gem_size(handle_of(query->collection.dict));
        count = count > query->offset ? count - query->offset : 0;
        return count < query->limit ? count : query->limit;
    }

    struct run *run = run_start(query, false, NULL);
    count = run_count(run);
    run_end(run);
    return count;
}

static gem_value number_in_suffix(const struct plan *plan, struct slice suffix)
{
    const struct term *terms = plan->accesses[0].index->terms;

    for (int i = plan->accesses[0].fixed_count; i < plan->summed_part; i++) {
        size_t size = sort_key_size(suffix, terms[i].descending);
        suffix = (struct slice){suffix.data + size, suffix.size - size};
    }
    return sort_key_number(suffix, terms[plan->summed_part].descending);
}

gem_value gem_sum(gem_query *query, const char *field)
{
    struct transaction *transaction = query_enter(query);
    const struct declared_field *summed = query_term(query, field).field;
    struct stream_entry entry;
    __int128 integers = 0;
    long double reals = 0;

    if (summed->type != FIELD_INTEGER && summed->type != FIELD_NUMBER)
        gem_raise(GEM_USAGE_ERROR, "%s is neither an integer nor a number, so it cannot be summed",
                  summed->shown);

    struct run *run = run_start(query, false, summed);
    while (run_next(run, &entry)) {
        gem_value number = run_plan(run)->summed_part >= 0 ? number_in_suffix(run_plan(run), entry.suffix)
                                                           : field_of(transaction, entry.record, summed);
        if (number.type == GEM_INT)
            integers += number.integer;
        else if (number.type == GEM_DOUBLE)
            reals += number.real;
    }
    run_end(run);
    if (summed->type == FIELD_NUMBER)
        return gem_double((double)(reals + (long double)integers));
    integers += (__int128)reals;
    if (integers < INT64_MIN || integers > INT64_MAX)
        gem_raise(GEM_RANGE_ERROR, "the sum of %s does not fit in an integer", summed->shown);
    return gem_int((int64_t)integers);
}

struct tally {
    struct keynode spelled;
    gem_group group;
    gem_object *last; /* a record counts once for a value, however often its list has it */
};

struct grouping {
    gem_query *query;
    struct term term;
    struct keymap tallies;
    struct buffer room;
    gem_object *record;
};

static int free_tallies(struct grouping *grouping)
{
    keymap_clear(&grouping->tallies, NULL);
    return 0;
}

static bool count_value(void *data, gem_value value)
{
    struct grouping *grouping = data;

    if (value.type == GEM_NIL && grouping->term.field->type == FIELD_LIST)
        return false;
    grouping->room.size = 0;
    term_spell(&grouping->room, &grouping->term, value);

    struct key spelled = {0, grouping->room.data, grouping->room.size};
    struct tally *tally = keymap_find(&grouping->tallies, spelled);
    if (tally == NULL) {
        query_count_memory(grouping->query, GROUP_COST + spelled.size);
        if (value.type == GEM_STRING || value.type == GEM_BYTES)
            value.bytes = space_copy(value.bytes, value.size + 1);
        tally = keymap_add(&grouping->tallies, spelled, sizeof *tally);
        tally->group.value = value;
    }
    tally->group.count += tally->last != grouping->record;
    tally->last = grouping->record;
    return false;
}

const gem_group *gem_groups(gem_query *query, const char *field, size_t *count)
{
    struct transaction *transaction = query_enter(query);
    struct grouping *grouping = must(talloc_zero(query, struct grouping));
    struct stream_entry entry;

    talloc_set_destructor(grouping, free_tallies);
    grouping->query = query;
    grouping->term = query_term(query, field);
    grouping->room.owner = grouping;

    struct run *run = run_start(query, false, NULL);
    while (run_next(run, &entry)) {
        grouping->record = entry.record;
        any_value_of(transaction, entry.record, grouping->term.field, count_value, grouping);
    }
    run_end(run);

    gem_group *groups = gem_alloc((grouping->tallies.count + 1) * sizeof *groups);
    *count = 0;
    for (struct tally *each = keymap_first(&grouping->tallies); each != NULL; each = keymap_next(each))
        groups[(*count)++] = each->group;
    talloc_free(grouping);
    return groups;
}
