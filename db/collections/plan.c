/*
 * Each index gives a candidate: the conditions that its ranges can stand for, and whether it has the query's
 * order. There are no statistics. Where candidates compete, their first few hundred entries are counted.
 */
#include "db/collections/plan.h"

#include "db/collections/search.h"
#include "db/core/log.h"
#include "db/core/value.h"

enum {
    FEW = 200, /* entries. A candidate with fewer is cheap, even if its records must be checked and sorted */
    CANDIDATE_LIMIT = 32
};

struct candidate {
    struct access access;
    uint32_t covers; /* a bit for each condition */
    bool is_ordered;
    bool by_id; /* its suffixes are the records' subkeys */
    int summed_part;
    int64_t estimate;
};

struct planner {
    gem_query *query;
    struct plan *plan;
    const struct declared_field *summed;
    struct term id;
    struct candidate candidates[CANDIDATE_LIMIT];
    int count;
};

/* A list may have several conditions. One with points serves an index. */
static const struct condition *condition_on(const gem_query *query, const struct term *term)
{
    for (const struct condition *each = query->conditions; each < query->conditions + query->condition_count;
         each++) {
        if (terms_alike(&each->term, term) && (each->points || term->field->type != FIELD_LIST))
            return each;
    }
    return NULL;
}

static bool has_one_value(const gem_query *query, const struct term *term)
{
    const struct condition *condition = condition_on(query, term);

    return condition != NULL && condition->points && condition->count <= 1;
}

static void settle_order(struct planner *planner)
{
    const gem_query *query = planner->query;
    struct plan *plan = planner->plan;
    struct term id = planner->id;

    for (int i = 0; i < query->order_count; i++) {
        id.descending = query->order[i].descending;
        if (query->order[i].field == id.field)
            break;
        if (!has_one_value(query, &query->order[i]))
            plan->order[plan->order_count++] = query->order[i];
    }
    plan->order[plan->order_count++] = id;
}

static int count_terms(const struct wanted_index *index)
{
    return index != NULL ? index->term_count : 0;
}

/* A unique index's entries do not end with ids, but it has no ties either, except among missing values. */
static const struct term *part_of(const struct planner *planner, const struct wanted_index *index,
                                  int position)
{
    return position < count_terms(index) ? &index->terms[position] : &planner->id;
}

static void try_order(const struct planner *planner, struct candidate *candidate)
{
    const struct plan *plan = planner->plan;
    struct access *access = &candidate->access;

    candidate->is_ordered = plan->order_count == 0;
    if (plan->order_count != count_terms(access->index) - access->fixed_count + 1 ||
        (plan->order_count == 1 && !candidate->by_id))
        return;

    bool reverse = plan->order[plan->order_count - 1].descending;
    for (int i = 0; i < plan->order_count; i++) {
        const struct term *part = part_of(planner, access->index, access->fixed_count + i);
        if (!terms_alike(part, &plan->order[i]) || (part->descending != plan->order[i].descending) != reverse)
            return;
    }
    /* The ranges of a unique index may each have an entry with the same suffix, and then ids would have to
     * decide. */
    for (int i = 0; i < access->fixed_count; i++) {
        if (access->index->unique && access->fixed[i]->count > 1)
            return;
    }
    access->reverse = reverse;
    candidate->is_ordered = true;
}

static uint32_t bit_of(const struct planner *planner, const struct condition *condition)
{
    return condition != NULL ? 1U << (condition - planner->query->conditions) : 0;
}

/* With at most that many parts fixed. False if the index would give a record more than once. */
static bool shape(const struct planner *planner, const struct wanted_index *index, int most,
                  struct candidate *candidate)
{
    struct access *access = &candidate->access;
    size_t ranges = 1;

    *candidate = (struct candidate){.access.index = index, .summed_part = -1, .estimate = -1};
    for (int i = 0; i <= most; i++) {
        bool is_id = i == count_terms(index);
        const struct condition *condition = is_id && index != NULL && index->unique
                                                ? NULL
                                                : condition_on(planner->query, part_of(planner, index, i));
        if (condition == NULL ||
            (ranges *= condition->count > 0 ? condition->count : 1) > GEM_QUERY_VALUE_LIMIT)
            break;
        candidate->covers |= bit_of(planner, condition);
        if (i == most || !condition->points) {
            access->bounded = condition;
            break;
        }
        access->fixed[access->fixed_count++] = condition;
    }
    for (int i = access->fixed_count; i < count_terms(index); i++) {
        if (index->terms[i].field->type == FIELD_LIST)
            return false;
        candidate->summed_part = index->terms[i].field == planner->summed ? i : candidate->summed_part;
    }
    candidate->by_id = access->fixed_count == count_terms(index) && (index == NULL || !index->unique);
    try_order(planner, candidate);
    return true;
}

static void add_candidates(struct planner *planner, const struct wanted_index *index)
{
    uint64_t object = index == NULL ? planner->query->collection.dict : 0;
    int fixed = count_terms(index) + 1;

    /* A part with several values can be read as ranges instead, which keeps it in the order. */
    for (bool is_first = true; fixed > 0 && planner->count < CANDIDATE_LIMIT; is_first = false) {
        struct candidate *candidate = &planner->candidates[planner->count];
        if (!shape(planner, index, fixed - 1, candidate))
            return;
        fixed = candidate->access.fixed_count;

        bool has_order = candidate->is_ordered && planner->plan->order_count > 0;
        if (!has_order &&
            !(is_first && (candidate->covers != 0 || candidate->summed_part >= 0 || index == NULL)))
            continue;
        if (object == 0 && (object = collection_index(&planner->query->collection, index)) == 0)
            return;
        candidate->access.object = object;
        planner->count++;
        if (candidate->is_ordered)
            return;
    }
}

static int64_t estimate(struct planner *planner, struct candidate *candidate)
{
    if (candidate->estimate < 0 && candidate->covers != 0) {
        struct stream *stream = stream_open(planner->query, planner->query, &candidate->access);
        candidate->estimate = stream_estimate(stream, FEW);
        talloc_free(stream);
    }
    return candidate->covers != 0 ? candidate->estimate : FEW;
}

/* Higher is better, if nothing is known of sizes. With a limit, the right order lets a scan stop early. */
static int merit(const struct planner *planner, const struct candidate *candidate)
{
    bool stops_early = candidate->is_ordered && planner->plan->order_count > 0 &&
                       planner->query->limit < INT64_MAX &&
                       (candidate->covers != 0 || planner->query->order_count > 0);

    return (stops_early ? 1000 : 0) + 16 * __builtin_popcount(candidate->covers) +
           (candidate->summed_part >= 0 ? 8 : 0) + (candidate->is_ordered ? 4 : 0) +
           (candidate->by_id ? 2 : 0) + (candidate->access.index == NULL);
}

static struct candidate *choose(struct planner *planner, uint32_t all)
{
    struct candidate *end = planner->candidates + planner->count;
    struct candidate *best = planner->candidates;

    for (struct candidate *each = best; each < end; each++)
        best = merit(planner, each) > merit(planner, best) ? each : best;
    /* Only one that narrows by something else could have fewer entries. */
    for (struct candidate *each = planner->candidates; each < end && best->covers != all; each++) {
        if ((each->covers & ~best->covers) != 0 && estimate(planner, each) < FEW &&
            each->estimate < estimate(planner, best))
            best = each;
    }
    return best;
}

static void choose_accesses(struct planner *planner)
{
    const struct declaration *declaration = planner->query->collection.declaration;
    struct plan *plan = planner->plan;

    add_candidates(planner, NULL);
    for (size_t i = 0; i < declaration->index_count; i++) {
        if (!declaration->indexes[i].of_words)
            add_candidates(planner, &declaration->indexes[i]);
    }

    const struct candidate *best = choose(planner, plan->to_check);
    plan->accesses[plan->access_count++] = best->access;
    plan->sorts = !best->is_ordered;
    plan->summed_part = best->summed_part;
    plan->to_check &= ~best->covers;
    for (const struct candidate *each = planner->candidates;
         best->by_id && each < planner->candidates + planner->count; each++) {
        if (!each->by_id || (each->covers & plan->to_check) == 0 || plan->access_count == ACCESS_LIMIT)
            continue;
        plan->accesses[plan->access_count] = each->access;
        plan->accesses[plan->access_count++].reverse = best->access.reverse;
        plan->to_check &= ~each->covers;
    }
}

struct plan plan_choose(gem_query *query, bool needs_order, const struct declared_field *summed)
{
    struct plan plan = {.to_check = (uint32_t)(((uint64_t)1 << query->condition_count) - 1),
                        .summed_part = -1};
    struct planner planner;

    planner.query = query;
    planner.plan = &plan;
    planner.summed = summed;
    planner.id = (struct term){&query->collection.declaration->fields[FIELD_OF_ID], false, false};
    planner.count = 0;
    if (needs_order && (query->search == NULL || query->order_count > 0))
        settle_order(&planner);
    if (query->search == NULL) {
        choose_accesses(&planner);
    } else {
        plan.words = search_find_index(&query->collection);
        plan.sorts = plan.order_count > 0;
    }
    return plan;
}

void plan_explain(struct buffer *text, const gem_query *query, const struct plan *plan)
{
    const char *separator = "; reads each record to check ";

    buffer_add_text(text, plan->words != 0 ? "searches the index of words" : "reads ");
    for (const struct access *access = plan->accesses; access < plan->accesses + plan->access_count;
         access++) {
        buffer_add_text(text, access > plan->accesses ? ", intersected with " : "");
        buffer_add_text(text, access->fixed_count > 0 || access->bounded != NULL ? "part of " : "all of ");
        buffer_add_text(text, access->index != NULL ? "the index \"" : "the collection, by id");
        buffer_add_text(text, access->index != NULL ? access->index->text : "");
        buffer_add_text(text, access->index != NULL ? "\"" : "");
    }
    for (int i = 0; i < query->condition_count; i++) {
        if ((plan->to_check >> i & 1) != 0) {
            buffer_add_text(text, separator);
            terms_write(text, &query->conditions[i].term, 1);
            separator = ", ";
        }
    }
    if (plan->sorts) {
        buffer_add_text(text, "; sorts by ");
        terms_write(text, plan->order, plan->order_count);
    }
}

static bool has_term(const struct term *terms, int count, const struct term *term)
{
    for (int i = 0; i < count; i++) {
        if (terms[i].field == term->field ||
            (terms[i].field->type == FIELD_LIST && term->field->type == FIELD_LIST))
            return true;
    }
    return false;
}

/* The fields that equal something, and then the order, or else one that is bounded. */
void plan_suggest(struct buffer *text, const gem_query *query, const struct plan *plan)
{
    struct term terms[GEM_INDEX_PART_LIMIT];
    bool has_order = plan->order_count > 1;
    int count = 0;

    for (int round = 0; round < 2 - has_order; round++) {
        for (const struct condition *each = query->conditions;
             each < query->conditions + query->condition_count && count < GEM_INDEX_PART_LIMIT; each++) {
            bool fits = round == 0 ? each->points : each->term.field->type != FIELD_LIST;
            if (!fits || each->term.field->type == FIELD_ID || has_term(terms, count, &each->term))
                continue;
            terms[count++] = each->term;
            if (round == 1)
                break;
        }
    }
    for (int i = 0; i < plan->order_count - 1 && count < GEM_INDEX_PART_LIMIT; i++) {
        if (!has_term(terms, count, &plan->order[i]))
            terms[count++] = plan->order[i];
    }
    if (plan->words == 0)
        terms_write(text, terms, count);
}
