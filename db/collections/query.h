/* A query as it has been shaped. plan.h says how it will be answered, and run.h answers it. */
#ifndef DB_COLLECTIONS_QUERY_H
#define DB_COLLECTIONS_QUERY_H

#include <gempool/query.h>

#include "db/collections/conditions.h"

enum {
    CONDITION_LIMIT = 32,
    ORDER_LIMIT = GEM_INDEX_PART_LIMIT + 1
};

struct gem_query {
    struct collection collection;
    struct condition conditions[CONDITION_LIMIT]; /* one for each term, but any number for a list */
    int condition_count;
    const char *search; /* or NULL */
    struct term order[ORDER_LIMIT];
    int order_count; /* 0 if none was given */
    int64_t limit;
    int64_t offset;
    struct slice place; /* to resume after, as run.c spells it; empty for none */
    size_t counted;     /* against temporary object space */
    struct run *run;    /* once it has been asked for a record */
};

/* The transaction, after the checks that begin any call. Raises unless the query was made in it. */
struct transaction *query_enter(const gem_query *query);

/* Counts memory that hangs from the query. It may raise. */
void query_count_memory(gem_query *query, size_t size);

/* One field, perhaps with nocase. */
struct term query_term(const gem_query *query, const char *field);

#endif
