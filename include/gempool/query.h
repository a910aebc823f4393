/*
 * Queries of a declared collection (collection.h).
 *
 *     gem_query *query = gem_where(gem_select("posts"), "tags", "has", "tea");
 *     gem_limit(gem_order(query, "score desc"), 20);
 *     for (gem_object *post; (post = gem_query_next(query)) != NULL;)
 *         puts(gem_get_string(post, "title"));
 *
 * A query chooses among the collection's indexes, and sees the transaction's own changes. It lasts until the
 * transaction ends. The functions that shape it change it, and return it. They raise UsageError for a field
 * that the collection lacks, and once the query has given a record.
 */
#ifndef GEMPOOL_QUERY_H
#define GEMPOOL_QUERY_H

#include <gempool/value.h>

#define GEM_QUERY_VALUE_LIMIT 10000 /* in one "in" */
#define GEM_SEARCH_WORD_LIMIT 64    /* in the text of one search */
#define GEM_SEARCH_TERM_LIMIT 50000 /* the different words of the records that those may stand for */

typedef struct gem_query gem_query;

/* All of a collection's records, in the order of their ids. */
gem_query *gem_select(const char *collection);

/*
 * Keeps the records whose field compares so with the value: "=", "~=", "<", "<=", ">", ">=", "prefix", or for
 * a list "has". A nil value matches nothing. A string is converted to the field's type, as a form's is, and
 * raises ValidationError if it cannot be. The field may be followed by " nocase".
 */
#define gem_where(query, field, comparison, value) gem_where_with(query, field, comparison, GEM_VALUE(value))
gem_query *gem_where_with(gem_query *query, const char *field, const char *comparison, gem_value value);

/* Keeps those whose field equals any of the values; or for a list, has any. */
gem_query *gem_where_in(gem_query *query, const char *field, const gem_value *values, size_t count);

/* Keeps those that have no value in the field, or an empty list; or with false, the others. */
gem_query *gem_where_missing(gem_query *query, const char *field, bool missing);

/*
 * Keeps those that have all the words, and unless the query has an order, gives the best first. "A phrase" is
 * in quotes, and a prefix ends in a star. Nothing else is special, and text with no words matches nothing.
 * Running a search that is past one of the limits above raises ValidationError.
 */
gem_query *gem_search(gem_query *query, const char *text);

/* Sorts by "score desc, title nocase". Ties go by id, in the direction of the last field. */
gem_query *gem_order(gem_query *query, const char *fields);

gem_query *gem_limit(gem_query *query, int64_t count);
gem_query *gem_offset(gem_query *query, int64_t count);

/* Begins after a place that gem_query_place gave for such a query. Raises ValidationError for other text. */
gem_query *gem_query_resume(gem_query *query, const char *place);

/* The next record, or NULL. One that is changed or made meanwhile does not come a second time, or at all. */
gem_object *gem_query_next(gem_query *query);

/* The place of the record that was last given, as text for a URL. It is good in any later transaction. */
const char *gem_query_place(gem_query *query);

/* These four leave the query as it was. The sum is an integer or a double, as the field is. */
int64_t gem_count(gem_query *query);
gem_value gem_sum(gem_query *query, const char *field);

typedef struct gem_group {
    gem_value value;
    int64_t count;
} gem_group;

/* Each value that the field has, in order, with how many records have it. Each element of a list counts. */
const gem_group *gem_groups(gem_query *query, const char *field, size_t *count);

/*
 * The records that the query has yet to give, as CSV in temporary object space, with its size in *size unless
 * that is NULL. Private fields are left out. Text that a spreadsheet would take for a formula, a number or a
 * date follows an apostrophe, which `gempool load` takes off again.
 */
const char *gem_query_csv(gem_query *query, size_t *size);

/* Says in words which indexes the query uses, and what it does beside them. */
const char *gem_explain(gem_query *query);

/* Gives a query's memory back before the transaction ends. */
void gem_query_close(gem_query *query);

/* An excerpt of a record's field around the words of a search, as HTML: escaped, with each match in <mark>.
 */
const char *gem_snippet(gem_object *record, const char *field, const char *text);

#endif
