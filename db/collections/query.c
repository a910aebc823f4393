/* The public functions that shape a query. */
#include "db/collections/query.h"

#include <sodium.h>

#include "db/collections/problems.h"
#include "db/collections/records.h"
#include "db/collections/search_text.h"
#include "db/core/log.h"
#include "db/core/value.h"

enum {
    VALUE_COST = 200, /* besides its text */
    PLACE_LIMIT = 1 << 20
};

struct transaction *query_enter(const gem_query *query)
{
    struct transaction *transaction = transaction_for_reading();

    if (query == NULL || query->collection.transaction != transaction)
        gem_raise(GEM_USAGE_ERROR, "the query is NULL, or was made in another transaction");
    return transaction;
}

void query_count_memory(gem_query *query, size_t size)
{
    space_require(size);
    space_count(query->collection.transaction->space, size);
    query->counted += size;
}

gem_query *gem_select(const char *collection)
{
    struct collection opened = collection_open(transaction_for_reading(), collection);
    gem_query *query = must(talloc(gem_context(), gem_query));

    *query = (gem_query){.collection = opened, .limit = INT64_MAX};
    query_count_memory(query, 4 * sizeof *query);
    return query;
}

void gem_query_close(gem_query *query)
{
    if (query == NULL)
        return;
    space_refund(query->collection.transaction->space, query->counted);
    talloc_free(query);
}

static void begin_shaping(const gem_query *query)
{
    query_enter(query);
    if (query->run != NULL)
        gem_raise(GEM_USAGE_ERROR, "a query cannot be changed once it has been asked for a record");
}

struct term query_term(const gem_query *query, const char *field)
{
    struct term terms[GEM_INDEX_PART_LIMIT];

    if (terms_read(query->collection.declaration, field, true, terms) != 1 || terms[0].descending)
        gem_raise(GEM_USAGE_ERROR, "one field is wanted here, and not \"%s\"", field);
    return terms[0];
}

static void add_condition(gem_query *query, struct condition condition)
{
    for (struct condition *each = query->conditions; each < query->conditions + query->condition_count;
         each++) {
        if (terms_alike(&each->term, &condition.term) && condition.term.field->type != FIELD_LIST) {
            condition_narrow(query, each, &condition);
            return;
        }
    }
    if (query->condition_count == CONDITION_LIMIT)
        gem_raise(GEM_LIMIT_ERROR, "a query may have %d conditions", CONDITION_LIMIT);
    query->conditions[query->condition_count++] = condition;
}

static gem_value id_to_compare(const gem_query *query, gem_value id)
{
    char problem[PROBLEM_SIZE];
    gem_value number = id;

    if (id.type == GEM_STRING && collection_get(&query->collection, id, READ_ASSERTED) != NULL)
        return id;
    if (scalar_convert(&(struct declared_field){.element = FIELD_INTEGER}, &number, ORIGIN_OUTSIDE, problem))
        return number;
    if (id.type != GEM_STRING || id.size > GEM_KEY_LIMIT || !utf8_valid(id.string, id.size))
        problem_raise(query->collection.transaction, "id", problem);
    return id;
}

/* The value as the field would hold it. Nil for an id that no record has. */
static gem_value to_compare(const gem_query *query, const struct declared_field *field, gem_value value)
{
    struct transaction *transaction = query->collection.transaction;
    char problem[PROBLEM_SIZE];
    struct collection target;

    if (value.type == GEM_NIL || field->element == FIELD_ANY)
        return value;
    if (field->element == FIELD_ID)
        return id_to_compare(query, value);
    if (field->element == FIELD_REF && value.type == GEM_REFERENCE)
        return value;
    if (field->element == FIELD_REF)
        return gem_reference(collection_find(transaction, field->to, &target)
                                 ? collection_look_up(&target, value, READ_ASSERTED)
                                 : NULL);

    /* An integer can be compared with any number. */
    struct declared_field like = {.element = field->element == FIELD_INTEGER ? FIELD_NUMBER : field->element};
    if (!scalar_convert(&like, &value, ORIGIN_OUTSIDE, problem))
        problem_raise(transaction, field_label(field), problem);
    return value;
}

static enum comparison read_comparison(const struct term *term, const char *text)
{
    static const char *const names[] = {
        [COMPARE_EQUAL] = "=", [COMPARE_UNEQUAL] = "~=", [COMPARE_BELOW] = "<",      [COMPARE_UP_TO] = "<=",
        [COMPARE_ABOVE] = ">", [COMPARE_FROM] = ">=",    [COMPARE_PREFIX] = "prefix"};
    const struct declared_field *field = term->field;
    bool has_text = field->element == FIELD_STRING || field->element == FIELD_TEXT ||
                    field->element == FIELD_EMAIL || field->element == FIELD_ENUM;
    enum comparison comparison = COMPARE_EQUAL;

    check_name(gem_string(text), "a comparison");
    if (strcmp(text, "has") == 0 && field->type == FIELD_LIST)
        return COMPARE_EQUAL;
    if (strcmp(text, "has") == 0 || field->type == FIELD_LIST)
        gem_raise(GEM_USAGE_ERROR,
                  field->type == FIELD_LIST ? "%s is a list, so ask whether it \"has\" a value"
                                            : "%s is no list, so it cannot be asked what it \"has\"",
                  field->shown);
    while (strcmp(text, names[comparison]) != 0) {
        if (comparison++ == COMPARE_PREFIX)
            gem_raise_hint(GEM_USAGE_ERROR, "the comparisons are = ~= < <= > >= in has prefix",
                           "\"%.40s\" is no comparison of one value", text);
    }
    if ((comparison == COMPARE_PREFIX && !has_text) ||
        (comparison > COMPARE_UNEQUAL && field->type == FIELD_REF))
        gem_raise(GEM_USAGE_ERROR, "%s has a type that cannot be compared with %s", field->shown, text);
    return comparison;
}

gem_query *gem_where_with(gem_query *query, const char *field, const char *comparison, gem_value value)
{
    begin_shaping(query);

    struct term term = query_term(query, field);
    enum comparison how = read_comparison(&term, comparison);
    gem_value converted = to_compare(query, term.field, value);
    query_count_memory(query, VALUE_COST + converted.size);
    /* Every record differs from one that does not exist. */
    if (how != COMPARE_UNEQUAL || converted.type != GEM_NIL || value.type == GEM_NIL)
        add_condition(query, condition_make(query, term, how, &converted, converted.type != GEM_NIL));
    return query;
}

gem_query *gem_where_in(gem_query *query, const char *field, const gem_value *values, size_t count)
{
    begin_shaping(query);
    if (count > GEM_QUERY_VALUE_LIMIT)
        gem_raise(GEM_LIMIT_ERROR, "\"in\" may have %d values, not %zu", GEM_QUERY_VALUE_LIMIT, count);

    struct term term = query_term(query, field);
    gem_value *converted = must(talloc_array(query, gem_value, count + 1));
    size_t kept = 0;
    for (size_t i = 0; i < count; i++) {
        converted[kept] = to_compare(query, term.field, values[i]);
        query_count_memory(query, VALUE_COST + converted[kept].size);
        kept += converted[kept].type != GEM_NIL;
    }
    add_condition(query, condition_make(query, term, COMPARE_EQUAL, converted, kept));
    talloc_free(converted);
    return query;
}

gem_query *gem_where_missing(gem_query *query, const char *field, bool missing)
{
    begin_shaping(query);
    add_condition(query,
                  condition_make(query, query_term(query, field), missing ? COMPARE_EQUAL : COMPARE_UNEQUAL,
                                 (gem_value[]){gem_nil()}, 1));
    return query;
}

gem_query *gem_search(gem_query *query, const char *text)
{
    begin_shaping(query);
    search_index_of(query->collection.declaration);
    if (query->search != NULL)
        gem_raise(GEM_USAGE_ERROR, "a query can have only one search");
    text = text != NULL ? text : "";
    query_count_memory(query, strlen(text));
    query->search = must(talloc_strdup(query, text));
    return query;
}

gem_query *gem_order(gem_query *query, const char *fields)
{
    begin_shaping(query);
    query->order_count = terms_read(query->collection.declaration, fields, true, query->order);
    for (int i = 0; i < query->order_count; i++) {
        if (query->order[i].field->type == FIELD_LIST)
            gem_raise(GEM_USAGE_ERROR, "%s is a list, so records cannot be sorted by it",
                      query->order[i].field->shown);
    }
    return query;
}

static int64_t checked_count(const gem_query *query, const char *what, int64_t count)
{
    begin_shaping(query);
    if (count < 0)
        problem_raise(query->collection.transaction, what, "must be at least 0");
    return count;
}

gem_query *gem_limit(gem_query *query, int64_t count)
{
    count = checked_count(query, "limit", count);
    query->limit = count;
    return query;
}

gem_query *gem_offset(gem_query *query, int64_t count)
{
    count = checked_count(query, "offset", count);
    query->offset = count;
    return query;
}

gem_query *gem_query_resume(gem_query *query, const char *place)
{
    size_t size = place != NULL ? strnlen(place, PLACE_LIMIT) : 0;

    begin_shaping(query);
    query_count_memory(query, size);

    uint8_t *bytes = must(talloc_size(query, size + 1));
    if (size == 0 ||
        sodium_base642bin(bytes, size, place, size, NULL, &size, NULL,
                          sodium_base64_VARIANT_URLSAFE_NO_PADDING) != 0 ||
        size == 0)
        problem_raise(query->collection.transaction, "cursor", "is not one that this query gave");
    query->place = (struct slice){bytes, size};
    return query;
}
