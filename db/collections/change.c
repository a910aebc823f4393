/* Writes collections' states, and makes and drops their indexes. */
#include "db/collections/change.h"

#include <gempool/cursor.h>

#include <stdio.h>
#include <stdlib.h>

#include "db/collections/own.h"
#include "db/collections/values.h"
#include "db/core/json_get.h"
#include "db/core/log.h"
#include "db/core/value.h"
#include "db/objects/edits.h"
#include "db/objects/elements.h"
#include "db/objects/table.h"
#include "db/objects/trial.h"

static gem_object *state_named(const char *name)
{
    gem_object *states = collection_states(false);

    return states != NULL ? gem_get_object(states, name) : NULL;
}

bool change_is_stored(const gem_declaration *own)
{
    gem_object *state = state_named(own->name);

    return state != NULL && gem_get_int(state, "source") == own->digest;
}

/* The root's table of that name, or NULL. */
static gem_object *table_to_adopt(const char *name)
{
    gem_value value = gem_get(gem_root(), name);

    if (value.type == GEM_NIL)
        return NULL;

    struct header header = value.type == GEM_REFERENCE ? object_header(value.object) : (struct header){0};
    if ((header.kind != GEM_DICT && (header.traits & TRAIT_TABLE) == 0) ||
        (header.traits & TRAITS_DECLARED) != 0 || id_is_implied_dict(id_of(value.object)))
        gem_raise_hint(
            GEM_USAGE_ERROR, "give the collection another name, or move that away in a migration",
            "%s cannot be a collection: the root has something under that name that is no table of records",
            name);
    return value.object;
}

/* Whether every record that fits one declaration fits the other as it is. */
static bool have_the_same_fields(const json_t *stored, const json_t *next)
{
    static const char *const harmless[] = {"name",    "slot",   "former", "new",
                                           "private", "unique", "nocase", "on_delete"};
    json_t *copies[] = {json_deep_copy(json_object_get(stored, "fields")),
                        json_deep_copy(json_object_get(next, "fields"))};
    json_t *by_slot[] = {must(json_object()), must(json_object())};
    json_t *field;
    size_t at;

    for (size_t i = 0; i < 2; i++) {
        json_array_foreach (copies[i], at, field) {
            json_t *slot = json_object_get(field, json_object_get(field, "slot") != NULL ? "slot" : "name");
            json_object_set(by_slot[i], json_string_value(slot), field);
            /* Such a ref is optional. */
            json_object_set_new(field, "clears",
                                json_boolean(strcmp(json_text_or_empty(field, "on_delete"), "clear") == 0));
            for (size_t j = 0; j < sizeof harmless / sizeof *harmless; j++)
                json_object_del(field, harmless[j]);
        }
    }

    bool same = true;
    const char *slot;
    json_object_foreach (by_slot[1], slot, field)
        same &= json_flag(field, "retired") || json_equal(field, json_object_get(by_slot[0], slot));
    for (size_t i = 0; i < 2; i++) {
        json_decref(copies[i]);
        json_decref(by_slot[i]);
    }
    return same;
}

static int release(json_t **json)
{
    json_decref(*json);
    return 0;
}

/* The JSON lasts until the transaction ends. */
static json_t *for_now(json_t *json)
{
    json_t **holder = must(talloc(gem_context(), json_t *));

    *holder = json;
    talloc_set_destructor(holder, release);
    return json;
}

struct change change_survey(TALLOC_CTX *owner, const gem_declaration *own)
{
    if (change_is_stored(own))
        return (struct change){0};

    gem_object *state = state_named(own->name);
    gem_object *dict = state != NULL ? gem_get_object(state, "records") : table_to_adopt(own->name);
    const json_t *stored = state != NULL ? for_now(state_declaration(state, "declaration")) : NULL;
    struct held_key at;
    bool has_elements =
        dict != NULL &&
        (gem_kind_of(dict) == GEM_OBJECT ? gem_size(dict) > 0
                                         : records_seek(transaction_current(), range_of_elements(id_of(dict)),
                                                        false, &at, READ_UNCHECKED) != NULL);
    struct change change = {declaration_read(owner, own->name,
                                             declaration_merge(own->name, stored, own->json, has_elements),
                                             own->json),
                            id_of(dict), false, false};

    change.adopts = has_elements && (state == NULL || gem_get_bool_or(state, "adopting", false));
    change.needs_check = has_elements && (state == NULL || gem_has(state, "progress") ||
                                          !have_the_same_fields(stored, change.next->json));
    return change;
}

static void define(const struct collection *collection, const struct wanted_index *wanted,
                   struct index *index)
{
    *index = (struct index){
        .collection = collection->dict, .unique = wanted->unique, .of_words = wanted->of_words};
    snprintf(index->name, sizeof index->name, "%s", wanted->name);
    snprintf(index->paths, sizeof index->paths, "%s", wanted->paths);
    paths_parse(index);
}

/* The records have yet to be given their defaults, which may be duplicates too. */
static void try_unique(const struct collection *collection, const struct wanted_index *wanted)
{
    struct transaction *transaction = collection->transaction;
    gem_value defaults[GEM_INDEX_PART_LIMIT];
    struct index index;

    for (int i = 0; i < wanted->term_count; i++) {
        const struct declared_field *field = wanted->terms[i].field;
        defaults[i] = !field->optional || field->is_new ? scalar_of_json(field->default_value) : gem_nil();
    }
    define(collection, wanted, &index);
    snprintf(index.name, sizeof index.name, "%s of %s", wanted->text, collection->declaration->name);
    index_try(transaction, &index,
              record_sum(records_get(transaction, tagged_key(collection->dict, SUBKEY_SIZE), READ_UNCHECKED)),
              defaults);
}

void change_try_indexes(const struct collection *collection)
{
    for (size_t i = 0; i < collection->declaration->index_count; i++) {
        const struct wanted_index *wanted = &collection->declaration->indexes[i];
        if (wanted->unique && gem_index(handle_of(collection->dict), wanted->name) == NULL)
            try_unique(collection, wanted);
    }
}

static void set_traits(gem_object *dict, bool declared, uint64_t parent)
{
    struct found found = find_object(transaction_current(), dict, READ_ASSERTED);
    unsigned traits =
        (found.traits & ~(unsigned)TRAIT_COLLECTION) | TRAIT_PART | (declared ? TRAIT_COLLECTION : 0);

    put_first_record(&found, (struct header){GEM_DICT, traits, parent}, (struct slice){0});
}

/* It refuses each writer that took the dict for a plain one, or that puts another under its key. */
static gem_object *make_state(const char *name)
{
    struct transaction *transaction = transaction_current();
    gem_object *state = gem_new_object("gempool.Collection");
    gem_object *dict = table_to_adopt(name);
    struct held_key last;

    gem_set(state, "adopting", gem_bool(dict != NULL));
    dict = dict != NULL ? dict : gem_new_dict();
    gem_set(gem_root(), name, dict);
    if (gem_kind_of(dict) != GEM_DICT)
        table_spread(dict);
    upkeep_refuse_writers(transaction, id_of(dict));
    set_traits(dict, true, id_of(state));

    struct range integers = {tagged_key(id_of(dict), SUBKEY_INTEGER), tagged_key(id_of(dict), SUBKEY_STRING)};
    int64_t highest = records_seek(transaction, integers, true, &last, READ_UNCHECKED) != NULL
                          ? key_of_element(last.key).integer
                          : 0;
    gem_set(state, "name", name);
    gem_set(state, "records", dict);
    gem_set(state, "id offset", highest > 0 ? highest : 0);
    gem_set(collection_states(true), name, state);
    return state;
}

static void use_declaration(gem_object *state, gem_object *stored)
{
    gem_set(state, "declaration", stored);
    gem_set(state, "digest", gem_get(stored, "digest"));
    gem_set(state, "source", gem_get(stored, "source"));
}

void change_store(const gem_declaration *own, const json_t *surveyed)
{
    struct change change = change_survey(gem_context(), own);

    if (change.next == NULL)
        return;

    gem_object *state = state_named(own->name);
    const json_t *json = surveyed != NULL && state == NULL ? surveyed : change.next->json;
    gem_object *stored = gem_new_object("gempool.Declaration");
    char *text = must(json_dumps(json, JSON_COMPACT));
    const char *copy = must(talloc_strdup(gem_context(), text));

    free(text);
    gem_set(stored, "text", copy);
    gem_set(stored, "digest", digest_of(json));
    gem_set(stored, "source", own->digest);
    if (state == NULL)
        state = make_state(own->name);
    else if (!gem_has(state, "before") && !gem_has(state, "adopted"))
        gem_set(state, "before", gem_get(state, "declaration"));
    use_declaration(state, stored);
    gem_set(state, "unfinished", true);
    if (gem_get_bool_or(state, "adopting", false))
        gem_set(state, "adopted", true);

    /* An empty collection too, since a record may be on its way. */
    if (!gem_has(state, "before") || change.needs_check ||
        !have_the_same_fields(for_now(state_declaration(state, "before")), json)) {
        gem_object *progress = gem_new_object("gempool.Progress");
        gem_set(progress, "position", gem_bytes("", 0));
        gem_set(state, "progress", progress);
    }
}

gem_object *change_progress(const struct collection *collection)
{
    return gem_get_object(handle_of(collection->state), "progress");
}

void change_end_progress(const struct collection *collection)
{
    gem_remove(handle_of(collection->state), "progress");
    gem_remove(handle_of(collection->state), "adopting");
}

bool change_add_index(const char *name)
{
    struct collection collection;
    struct index index;

    collection_find(transaction_current(), name, &collection);
    for (size_t i = 0; i < collection.declaration->index_count; i++) {
        const struct wanted_index *wanted = &collection.declaration->indexes[i];
        if (gem_index(handle_of(collection.dict), wanted->name) == NULL) {
            define(&collection, wanted, &index);
            index_create(collection.transaction, &index);
            return true;
        }
    }
    return false;
}

/* Drops the dict's declared indexes, but for those that a declaration wants. */
static void drop_indexes(gem_object *dict, const struct declaration *kept)
{
    for (struct index index = {0}; index_next(transaction_current(), id_of(dict), &index);) {
        bool stays = strncmp(index.name, WANTED_INDEX_PREFIX, strlen(WANTED_INDEX_PREFIX)) != 0;
        for (size_t i = 0; kept != NULL && i < kept->index_count; i++)
            stays |= strcmp(kept->indexes[i].name, index.name) == 0;
        if (!stays)
            gem_drop_index(dict, index.name);
    }
}

static void finish(gem_object *state)
{
    const char *name = gem_get_string(state, "name");

    drop_indexes(gem_get_object(state, "records"),
                 declaration_read(gem_context(), name, state_declaration(state, "declaration"), NULL));
    gem_remove(state, "before");
    gem_remove(state, "adopted");
    gem_remove(state, "progress");
    gem_remove(state, "unfinished");
}

void change_finish(const char *name)
{
    finish(state_named(name));
}

static void drop(gem_object *state)
{
    gem_object *dict = gem_get_object(state, "records");

    drop_indexes(dict, NULL);
    set_traits(dict, false, ID_ROOT);
    gem_remove(collection_states(false), gem_get(state, "name"));
    gem_remove(state, "records");
}

void change_take_back(const gem_declaration *own)
{
    gem_object *state = change_is_stored(own) ? state_named(own->name) : NULL;

    if (state != NULL && gem_has(state, "adopted")) {
        drop(state);
    } else if (state != NULL && gem_has(state, "before")) {
        use_declaration(state, gem_get_object(state, "before"));
        finish(state);
    }
}

static void drop_unless_needed(void *data)
{
    const char *name = data;
    struct collection other;

    if (gem_has(state_named(name), "load"))
        gem_raise(GEM_USAGE_ERROR, "%s cannot be dropped while a load of it runs, or is being undone", name);
    for (gem_cursor *each = gem_scan(collection_states(false)); gem_next(each);) {
        if (strcmp(gem_cursor_key(each).string, name) == 0 ||
            !collection_find(transaction_current(), gem_cursor_key(each).string, &other))
            continue;
        for (size_t i = 0; i < other.declaration->field_count; i++) {
            const struct declared_field *field = &other.declaration->fields[i];
            if (field->to != NULL && !field->retired && strcmp(field->to, name) == 0)
                gem_raise(GEM_USAGE_ERROR, "%s cannot be dropped while the field %s of %s refers to it", name,
                          field->name, other.declaration->name);
        }
    }
    drop(state_named(name));
}

bool gem_drop_collection(const char *collection)
{
    struct transaction *transaction = transaction_for_writing(SMALL_WRITE);

    if (state_named(collection) == NULL)
        return false;
    all_or_nothing(transaction, drop_unless_needed, (void *)collection);
    return true;
}
