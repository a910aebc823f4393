/* Each piece of advice is remembered by its hash, in a small table that all threads share. */
#include "db/collections/advice.h"

#include <inttypes.h>
#include <stdatomic.h>

#include "db/collections/services.h"

enum {
    REMEMBERED = 256
};

void advise_index(gem_query *query, const struct plan *plan, int64_t scanned)
{
    static _Atomic uint64_t given[REMEMBERED];
    const struct declaration *declaration = query->collection.declaration;
    struct buffer index = {.owner = query};
    struct buffer how = {.owner = query};

    plan_suggest(&index, query, plan);
    if (index.size == 0 || collection_services.log == NULL)
        return;

    uint64_t hash = key_hash((struct key){query->collection.dict, index.data, index.size});
    if (atomic_exchange(&given[hash % REMEMBERED], hash) == hash)
        return;
    plan_explain(&how, query, plan);
    collection_services.log(GEM_LOG_WARNING,
                            "a query of %s has scanned %" PRId64
                            " records to give few: it %.*s. Declare the index \"%.*s\"",
                            declaration->name, scanned, (int)how.size, (const char *)how.data,
                            (int)index.size, (const char *)index.data);
}
