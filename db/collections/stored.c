/* Finds collections, and keeps each declaration that a session has met, since reading one is slow. */
#include "db/collections/stored.h"

#include <math.h>

#include "db/collections/loads.h"
#include "db/collections/own.h"
#include "db/collections/values.h"
#include "db/core/log.h"
#include "db/core/value.h"
#include "db/objects/elements.h"
#include "db/objects/slots.h"
#include "db/objects/system_objects.h"

/* What a declaration was read from. Transactions with different views may use different ones at once. */
struct known_declarations {
    uint64_t state;
    int64_t digest;
    int64_t own_digest; /* or 0 */
    bool merged;
    const struct declaration *declaration;
    struct known_declarations *next;
};

gem_object *collection_states(bool make)
{
    return system_object("", "collections", make ? gem_new_dict : NULL);
}

json_t *state_declaration(gem_object *state, const char *slot)
{
    gem_object *stored = gem_get_object(state, slot);
    json_t *json = stored != NULL ? json_loads(gem_get_string(stored, "text"), JSON_ALLOW_NUL, NULL) : NULL;

    if (stored != NULL && json == NULL)
        gem_raise(GEM_REPOSITORY_ERROR, "the stored declaration of %s is not JSON",
                  gem_get_string(state, "name"));
    return json;
}

/* The slots of a state that each use of the collection needs. One that it lacks is nil. */
struct state_slots {
    gem_value name;
    gem_value digest;
    gem_value source;
    gem_value id_offset;
    gem_value adopting;
    gem_value load;
};

static bool is_named(gem_value name, const char *text)
{
    return name.size == strlen(text) && memcmp(name.string, text, strlen(text)) == 0;
}

static struct state_slots read_state(const struct found *state)
{
    struct state_slots read = {0};
    gem_value name;
    gem_value value;

    for (struct reader slots = slots_of(state); slots_next(&slots, &name, &value);) {
        if (is_named(name, "name"))
            read.name = value;
        else if (is_named(name, "digest"))
            read.digest = value;
        else if (is_named(name, "source"))
            read.source = value;
        else if (is_named(name, "id offset"))
            read.id_offset = value;
        else if (is_named(name, "adopting"))
            read.adopting = value;
        else if (is_named(name, "load"))
            read.load = value;
    }
    return read;
}

struct learning {
    struct known_declarations *known;
    const gem_declaration *own;
    json_t *json;
};

static void learn(void *data)
{
    struct learning *learning = data;
    gem_object *state = handle_of(learning->known->state);
    const char *name = gem_get_string(state, "name");
    const json_t *own = learning->own != NULL ? learning->own->json : NULL;

    learning->json = state_declaration(state, "declaration");
    learning->known->declaration =
        declaration_read(learning->known, name,
                         learning->known->merged ? declaration_merge(name, learning->json, own, true)
                                                 : json_incref(learning->json),
                         own);
}

static void end_learning(void *data)
{
    const struct learning *learning = data;

    json_decref(learning->json);
    if (learning->known->declaration == NULL)
        talloc_free(learning->known);
}

/* Until its own declaration is applied, as in a migration, a process goes by what that will make of the
 * stored one. */
static const struct declaration *declaration_of(const struct found *state, const struct state_slots *slots)
{
    struct transactions *all = state->transaction->session->transactions;
    const gem_declaration *own = own_named(gem_as_string(slots->name));
    const struct known_declarations wanted = {.state = state->id,
                                              .digest = slots->digest.integer,
                                              .own_digest = own != NULL ? own->digest : 0,
                                              .merged = own != NULL && !own->applied &&
                                                        own->digest != slots->source.integer};

    for (const struct known_declarations *known = all->declarations; known != NULL; known = known->next) {
        if (known->state == wanted.state && known->digest == wanted.digest &&
            known->own_digest == wanted.own_digest && known->merged == wanted.merged)
            return known->declaration;
    }

    struct known_declarations *known = must(talloc_memdup(all, &wanted, sizeof wanted));
    gem_ensure(learn, end_learning, &(struct learning){known, own, NULL});
    known->next = all->declarations;
    all->declarations = known;
    return known->declaration;
}

bool collection_of_dict(struct transaction *transaction, uint64_t dict, struct collection *collection)
{
    struct found found;

    if (!try_find_object(transaction, dict, READ_UNCHECKED, &found) || (found.traits & TRAIT_COLLECTION) == 0)
        return false;
    found = find_kind(transaction, handle_of(found.parent), GEM_OBJECT, "a declared collection");

    struct state_slots slots = read_state(&found);
    *collection = (struct collection){transaction,
                                      dict,
                                      found.id,
                                      NULL,
                                      slots.id_offset.integer,
                                      slots.adopting.boolean,
                                      id_of(slots.load.object)};
    collection->declaration = declaration_of(&found, &slots);
    return true;
}

bool collection_of_record(const struct found *record, struct collection *collection)
{
    return (record->traits & (TRAIT_RECORD | TRAIT_DELETED)) == TRAIT_RECORD &&
           collection_of_dict(record->transaction, record->parent, collection);
}

static gem_value element_of(struct transaction *transaction, uint64_t dict, gem_value key,
                            enum reading reading)
{
    struct held_key room;
    const struct record *record = records_get(
        transaction, element_key(&room, &(struct found){.id = dict, .kind = GEM_DICT}, key), reading);

    return record != NULL ? element_value(GEM_DICT, record) : gem_nil();
}

gem_value root_value(struct transaction *transaction, const char *name)
{
    return element_of(transaction, ID_ROOT, gem_string(name), READ_UNCHECKED);
}

bool collection_find(struct transaction *transaction, const char *name, struct collection *collection)
{
    gem_value dict = root_value(transaction, name);

    return dict.type == GEM_REFERENCE && collection_of_dict(transaction, id_of(dict.object), collection) &&
           strcmp(collection->declaration->name, name) == 0;
}

void collection_rely(const struct collection *collection)
{
    records_rely_on(collection->transaction, key_of(collection->state), RELY_ON_KEY);
}

gem_object *collection_get(const struct collection *collection, gem_value id, enum reading reading)
{
    if (id.type != GEM_INT &&
        (id.type != GEM_STRING || id.size > GEM_KEY_LIMIT || !utf8_valid(id.string, id.size)))
        return NULL;

    gem_value element = element_of(collection->transaction, collection->dict, id, reading);
    return element.type == GEM_REFERENCE ? element.object : NULL;
}

gem_object *collection_look_up(const struct collection *collection, gem_value id, enum reading reading)
{
    gem_value number = gem_nil();

    if (id.type == GEM_STRING)
        integer_read(id, &number);
    else if (id.type == GEM_DOUBLE && fabs(id.real) <= 0x1p53 && (double)(int64_t)id.real == id.real)
        number = gem_int((int64_t)id.real);

    gem_object *record = collection_get(collection, number, reading);
    record = record != NULL ? record : collection_get(collection, id, reading);
    return load_hides(collection, record) ? NULL : record;
}

uint64_t collection_index(const struct collection *collection, const struct wanted_index *wanted)
{
    gem_object *index = gem_index(handle_of(collection->dict), wanted->name);

    return index != NULL &&
                   (find_object(collection->transaction, index, READ_UNCHECKED).traits & TRAIT_BUILDING) == 0
               ? id_of(index)
               : 0;
}
