/* Small questions about collections, asked in the current transaction. */
#include "db/collections/access.h"

#include "db/collections/change.h"
#include "db/collections/own.h"
#include "db/collections/problems.h"
#include "db/collections/records.h"

bool collection_exists(const char *name)
{
    return collection_find(transaction_for_reading(), name, &(struct collection){0});
}

const struct declared_field *field_of_record(gem_object *object, gem_value name)
{
    struct found found = find_object(transaction_for_reading(), object, READ_UNCHECKED);
    struct collection collection;

    return collection_of_record(&found, &collection) ? field_shown_as(collection.declaration, name) : NULL;
}

void raise_invalid(const char *field, const char *problem)
{
    problem_raise(transaction_for_reading(), field, problem);
}

struct applying {
    const char *name;
    const gem_declaration *mark;
    bool may_commit;
    bool done;
};

static void apply(void *data)
{
    struct applying *applying = data;

    if (applying->may_commit)
        gem_apply_declarations();
    else if (!collection_exists(applying->name))
        collection_open(transaction_for_reading(), applying->name);
    else if (!change_is_stored(own_named(applying->name)))
        gem_raise_hint(GEM_USAGE_ERROR, "commit or abort first",
                       "the declaration of %s cannot be changed in the middle of a transaction",
                       applying->name);
    applying->done = true;
}

static void end_applying(void *data)
{
    const struct applying *applying = data;

    if (!applying->done)
        own_take_back(applying->mark);
}

void own_apply_or_take_back(const char *name, const gem_declaration *mark, bool may_commit)
{
    gem_ensure(apply, end_applying, &(struct applying){name, mark, may_commit, false});
}
