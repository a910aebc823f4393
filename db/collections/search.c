/* PLACEHOLDER */
#include "db/collections/search.h"
struct matches *matches_find(TALLOC_CTX *owner, gem_query *query, uint64_t index, bool ranked)
{
    (void)owner;
    (void)query;
    (void)index;
    (void)ranked;
    return NULL;
}
bool matches_next(struct matches *matches, struct slice *subkey)
{
    (void)matches;
    (void)subkey;
    return false;
}
const char *gem_snippet(gem_object *record, const char *field, const char *text)
{
    (void)record;
    (void)field;
    return text;
}
