/* Creating, finding and dropping indexes. */
#include "db/objects/index.h"

#include "db/core/options.h"
#include "db/core/value.h"
#include "db/objects/builds.h"
#include "db/objects/elements.h"
#include "db/objects/sort_key.h"
#include "db/objects/table.h"

static void copy_text(char room[GEM_KEY_LIMIT + 1], gem_value text)
{
    *(char *)mempcpy(room, gem_as_string(text), text.size < GEM_KEY_LIMIT ? text.size : GEM_KEY_LIMIT) = '\0';
}

void index_read(const struct found *found, struct index *index)
{
    struct reader rest = found->rest;

    index->id = found->id;
    index->of_format_1 = (found->traits & TRAIT_THROUGH_DICTS) == 0;
    index->of_words = (found->traits & TRAIT_WORDS) != 0;
    index->building = (found->traits & TRAIT_BUILDING) != 0;
    index->collection = id_of(gem_as_object(read_value(&rest)));
    index->unique = read_value(&rest).boolean;
    copy_text(index->name, read_value(&rest));
    copy_text(index->paths, read_value(&rest));
    paths_parse(index);
}

static struct slice spell_index(struct transaction *transaction, const struct index *index)
{
    unsigned traits = (index->of_format_1 ? 0 : TRAIT_THROUGH_DICTS) | (index->of_words ? TRAIT_WORDS : 0) |
                      (index->building ? TRAIT_BUILDING : 0);
    const gem_value values[] = {gem_reference(handle_of(index->collection)), gem_bool(index->unique),
                                gem_string(index->name), gem_string(index->paths)};

    return spell_object(transaction, GEM_INDEX | traits, values, sizeof values / sizeof *values);
}

void index_store(struct transaction *transaction, const struct index *index)
{
    records_put(transaction, key_of(index->id), spell_index(transaction, index));
}

int index_path_count(gem_object *object)
{
    struct found found = find_object(transaction_for_reading(), object, READ_UNCHECKED);
    struct index index;

    if (found.kind != GEM_INDEX)
        return 0;
    index_read(&found, &index);
    return index.path_count;
}

void index_require_ready(struct found *found)
{
    struct reader rest = found->rest;
    struct index index;

    if (read_value(&rest).type != GEM_NIL && (found->traits & TRAIT_BUILDING) == 0)
        return;
    index_read(found, &index);
    if (index.collection == 0)
        gem_raise(GEM_USAGE_ERROR, "the index \"%s\" has been dropped", index.name);
    build_finish_here(found->transaction, &index);
    *found = find_object(found->transaction, handle_of(found->id), READ_UNCHECKED);
}

struct record *index_look_up(struct found *found, gem_value value)
{
    struct buffer *prefix = &found->transaction->scratch;
    struct index index;
    struct held_key from;
    struct held_key to;
    struct held_key at;

    index_require_ready(found);
    if (value.type == GEM_NIL)
        return NULL;
    index_read(found, &index);
    prefix->size = 0;
    sort_key_add(prefix, value, index.path_list[0].nocase, index.path_list[0].descending);
    sort_key_check_size(prefix->size);
    key_hold(&from, tagged_key(found->id, SUBKEY_ENTRY));
    key_extend(&from, buffer_slice(prefix));
    return records_seek(found->transaction, range_of_prefix(&to, from.key), false, &at, READ_ASSERTED);
}

static struct key registration(struct held_key *room, uint64_t collection, const char *name)
{
    key_hold(room, key_of_bookkeeping(collection));
    return key_extend(room, (struct slice){(const uint8_t *)name, strlen(name)});
}

bool index_next(struct transaction *transaction, uint64_t collection, struct index *index)
{
    struct range dependencies = range_of_dependencies(collection);
    struct range rest = {key_of_bookkeeping(collection), tagged_key(collection, SUBKEY_SIZE)};
    struct held_key last;
    struct held_key next;
    struct held_key at;
    struct found found;

    if (index->id != 0)
        rest.from = key_hold_next(&next, registration(&last, collection, index->name));
    for (const struct record *record;
         (record = records_seek(transaction, rest, false, &at, READ_UNCHECKED)) != NULL;) {
        if (range_has(dependencies, at.key)) {
            rest.from = dependencies.to;
        } else if (try_find_object(transaction, id_of(element_value(GEM_DICT, record).object), READ_UNCHECKED,
                                   &found)) {
            index_read(&found, index);
            return true;
        } else {
            rest.from = key_hold_next(&next, at.key); /* the collector is deleting both */
        }
    }
    return false;
}

static gem_object *registered(struct transaction *transaction, gem_object *collection, const char *name,
                              const char *function)
{
    struct found found = find_object(transaction, collection, READ_UNCHECKED);
    struct held_key room;

    if (found.kind != GEM_DICT && found.kind != GEM_BAG && !is_table(&found))
        refuse_kind(&found, function);
    check_name(gem_string(name), "an index's name");

    const struct record *record =
        records_get(transaction, registration(&room, found.id, name), READ_ASSERTED);
    return record != NULL ? element_value(GEM_DICT, record).object : NULL;
}

static void create(void *data)
{
    struct transaction *transaction = transaction_current();
    struct index *index = data;
    struct found collection = find_object(transaction, handle_of(index->collection), READ_UNCHECKED);
    struct held_key room;

    if (is_table(&collection))
        table_spread(handle_of(collection.id));
    index->id = records_create(transaction, spell_index(transaction, index));
    records_put_values(transaction, registration(&room, index->collection, index->name),
                       (gem_value[]){gem_reference(handle_of(index->id))}, 1);
    build_begin(transaction, index);
}

void index_create(struct transaction *transaction, struct index *index)
{
    /* Carried into a transaction, it would describe elements as some older view had them. */
    if (transaction->view.outside)
        gem_raise_hint(GEM_USAGE_ERROR, "call gem_begin first",
                       "an index cannot be made outside a transaction");
    index->of_format_1 = index->building = false;
    paths_parse(index);
    all_or_nothing(transaction, create, index);
}

gem_object *gem_new_index_with(gem_object *collection, const char *name, const gem_index_options *options,
                               size_t size)
{
    struct transaction *transaction = transaction_for_writing(SMALL_WRITE);
    struct index index = {.collection = id_of(collection)};
    gem_index_options own;

    options_read(&own, sizeof own, options, size);
    if (registered(transaction, collection, name, "gem_new_index") != NULL)
        gem_raise(GEM_USAGE_ERROR, "the collection already has an index named \"%s\"", name);
    index.unique = own.unique;
    copy_text(index.name, gem_string(name));
    paths_tidy(own.paths, index.paths);
    index_create(transaction, &index);
    return handle_of(index.id);
}

gem_object *gem_index(gem_object *collection, const char *name)
{
    return registered(transaction_for_reading(), collection, name, "gem_index");
}

/*
 * The collector deletes a dropped index's entries once nothing refers to the index. Each link or dependency
 * is deleted when its object next changes.
 */
bool gem_drop_index(gem_object *collection, const char *name)
{
    struct transaction *transaction = transaction_for_writing(SMALL_WRITE);
    gem_object *handle = registered(transaction, collection, name, "gem_drop_index");
    struct held_key room;
    struct index index;

    if (handle == NULL)
        return false;

    struct found found = find_object(transaction, handle, READ_UNCHECKED);
    index_read(&found, &index);
    if (index.building)
        build_end(transaction, &index);
    index.collection = 0;
    index_store(transaction, &index);
    records_delete(transaction, registration(&room, id_of(collection), name));
    return true;
}
