/* Joins the declaration in the code with the one that is stored, so that each field keeps its data. */
#include "db/collections/declaration.h"
#include "db/core/json_get.h"
#include "db/core/log.h"
#include "db/core/spelling.h"

/* The stored fields, and for each the position of the code's field that continues it, from 1; or 0. */
struct matching {
    const char *collection;
    const json_t *stored;
    const json_t *own;
    size_t heir[GEM_FIELD_LIMIT];
};

static const char *slot_of(const json_t *field)
{
    return json_text(field, "slot") != NULL ? json_text(field, "slot") : json_text_or_empty(field, "name");
}

/* The position of the field that has this text under the key, or the number of fields. */
static size_t find(const json_t *fields, const char *key, const char *text)
{
    size_t at = 0;

    while (at < json_array_size(fields) &&
           strcmp(json_text_or_empty(json_array_get(fields, at), key), text) != 0)
        at++;
    return text[0] != '\0' ? at : json_array_size(fields);
}

static const json_t *continued_by(const struct matching *matching, size_t own)
{
    for (size_t i = 0; i < json_array_size(matching->stored); i++) {
        if (matching->heir[i] == own + 1)
            return json_array_get(matching->stored, i);
    }
    return NULL;
}

/* Matches the code's fields that have no match yet, by one of their names and one of the stored ones'. */
static void match_by(struct matching *matching, const char *own_key, const char *stored_key)
{
    const json_t *field;
    size_t own;

    json_array_foreach (matching->own, own, field) {
        size_t at = find(matching->stored, stored_key, json_text_or_empty(field, own_key));
        if (at == json_array_size(matching->stored) || matching->heir[at] == own + 1)
            continue;

        bool is_matched = continued_by(matching, own) != NULL;
        if (matching->heir[at] != 0 && !is_matched)
            gem_raise_hint(GEM_USAGE_ERROR, "choose another name",
                           "the field %s of %s cannot be declared: %s has the data that was stored as %s",
                           json_text(field, "name"), matching->collection,
                           json_text(json_array_get(matching->own, matching->heir[at] - 1), "name"),
                           json_text(field, own_key));
        if (is_matched && matching->heir[at] == 0 && strcmp(own_key, "was") == 0)
            gem_raise(GEM_USAGE_ERROR,
                      "%s of %s cannot be renamed to %s, which was declared before and may have data of its "
                      "own. Take "
                      "was away, and copy the values in a migration",
                      json_text(field, "was"), matching->collection, json_text(field, "name"));
        if (!is_matched)
            matching->heir[at] = own + 1;
    }
}

/* A `was` may name a field that this repository never had. One that is near a field being dropped is a slip.
 */
static void refuse_misspelt_was(const struct matching *matching)
{
    const json_t *field;
    size_t own;

    json_array_foreach (matching->own, own, field) {
        const char *was = json_text(field, "was");
        for (size_t i = 0;
             was != NULL && continued_by(matching, own) == NULL && i < json_array_size(matching->stored);
             i++) {
            const char *name = json_text_or_empty(json_array_get(matching->stored, i), "name");
            if (matching->heir[i] == 0 && spelling_nearer(was, name, &(int){0}))
                gem_raise(GEM_USAGE_ERROR, "%s has no field \"%s\" to rename: did you mean %s?",
                          matching->collection, was, name);
        }
    }
}

static json_t *continue_field(const json_t *own, const json_t *stored, bool adopts)
{
    json_t *field = must(json_deep_copy(own));
    const char *name = json_text(own, "name");
    const char *slot = stored != NULL                            ? slot_of(stored)
                       : adopts && json_text(own, "was") != NULL ? json_text(own, "was")
                                                                 : name;
    const char *former = stored != NULL && strcmp(json_text(stored, "name"), name) != 0
                             ? json_text(stored, "name")
                             : json_text(stored, "former");

    json_object_del(field, "was");
    if (strcmp(slot, name) != 0)
        json_object_set_new(field, "slot", json_string(slot));
    if (former != NULL)
        json_object_set_new(field, "former", json_string(former));
    if (stored == NULL || json_flag(stored, "retired"))
        json_object_set_new(field, "new", json_true());
    return field;
}

json_t *declaration_merge(const char *name, const json_t *stored, const json_t *own, bool has_records)
{
    struct matching matching = {name, json_object_get(stored, "fields"), json_object_get(own, "fields"), {0}};
    const json_t *field;
    size_t at;

    match_by(&matching, "name", "name");
    match_by(&matching, "was", "name");
    /* Code from before a rename has come back. */
    match_by(&matching, "name", "former");
    match_by(&matching, "name", "slot");
    refuse_misspelt_was(&matching);

    json_t *merged = must(json_deep_copy(own));
    json_t *fields = must(json_array());
    json_object_set_new(merged, "fields", fields);
    json_array_foreach (matching.own, at, field)
        json_array_append_new(
            fields, continue_field(field, continued_by(&matching, at), stored == NULL && has_records));
    json_array_foreach (matching.stored, at, field) {
        if (matching.heir[at] != 0)
            continue;

        json_t *retired = must(json_deep_copy(field));
        json_object_del(retired, "new");
        json_object_set_new(retired, "retired", json_true());
        json_array_append_new(fields, retired);
    }
    return merged;
}

void declaration_keep_slot(json_t *declaration, gem_value slot)
{
    json_t *fields = json_object_get(declaration, "fields");
    size_t count = json_array_size(fields);

    if (count < GEM_FIELD_LIMIT / 2 && strlen(slot.string) == slot.size && slot.size > 0 &&
        find(fields, "name", slot.string) == count && find(fields, "slot", slot.string) == count)
        json_array_append_new(
            fields, json_pack("{s:s, s:s, s:b}", "name", slot.string, "type", "any", "retired", true));
}
