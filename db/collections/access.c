/* Small questions about collections, asked in the current transaction. */
#include "db/collections/access.h"

#include <gempool/cursor.h>

#include "db/collections/change.h"
#include "db/collections/own.h"
#include "db/collections/problems.h"
#include "db/collections/records.h"

bool collection_exists(const char *name)
{
    return collection_find(transaction_for_reading(), name, &(struct collection){0});
}

const char *collections_as_json(void)
{
    gem_object *states = collection_states(false);
    struct buffer json = {.owner = gem_context()};

    buffer_add_byte(&json, '{');
    for (gem_cursor *each = states != NULL ? gem_scan(states) : NULL; each != NULL && gem_next(each);) {
        gem_object *stored = gem_get_object(gem_as_object(gem_cursor_value(each)), "declaration");
        /* A collection's name needs no escapes. */
        buffer_add_text(&json, gem_format("%s\"%s\":%s", json.size > 1 ? "," : "",
                                          gem_cursor_key(each).string, gem_get_string(stored, "text")));
    }
    buffer_add(&json, "}", sizeof "}");
    return (const char *)json.data;
}

struct field_facts field_of_record(gem_object *object, gem_value name)
{
    struct found found = find_object(transaction_for_reading(), object, READ_UNCHECKED);
    struct collection collection;

    const struct declared_field *field =
        collection_of_record(&found, &collection) ? field_shown_as(collection.declaration, name) : NULL;
    return (struct field_facts){field != NULL, field != NULL && field->private,
                                field != NULL && field->type == FIELD_TIME};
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
