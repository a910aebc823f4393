/* Creating, finding and dropping indexes. */
#include "db/objects/index.h"

#include <stdio.h>

#include "db/core/options.h"
#include "db/core/value.h"
#include "db/objects/elements.h"
#include "db/objects/sort_key.h"
#include "db/objects/table.h"

enum {
    DEFINITION_SIZE = 4
};

static void define(const struct index *index, gem_value *values)
{
    values[0] = gem_reference(handle_of(index->collection));
    values[1] = gem_bool(index->unique);
    values[2] = gem_string(index->name);
    values[3] = gem_string(index->paths);
}

static int count_paths(const char *paths)
{
    int path_count = 1;

    for (; *paths != '\0'; paths++)
        path_count += *paths == ',';
    return path_count;
}

static void copy_text(char room[GEM_KEY_LIMIT + 1], gem_value text)
{
    *(char *)mempcpy(room, gem_as_string(text), text.size < GEM_KEY_LIMIT ? text.size : GEM_KEY_LIMIT) = '\0';
}

void index_read(const struct found *found, struct index *index)
{
    struct reader rest = found->rest;

    index->id = found->id;
    index->of_format_1 = (found->traits & TRAIT_THROUGH_DICTS) == 0;
    index->collection = id_of(gem_as_object(read_value(&rest)));
    index->unique = read_value(&rest).boolean;
    copy_text(index->name, read_value(&rest));
    copy_text(index->paths, read_value(&rest));
    index->path_count = count_paths(index->paths);
}

int index_path_count(gem_object *object)
{
    struct found found = find_object(transaction_for_reading(), object, READ_UNCHECKED);
    struct index index = {0};

    if (found.kind == GEM_INDEX)
        index_read(&found, &index);
    return index.path_count;
}

void index_require_live(const struct found *found)
{
    struct reader rest = found->rest;
    struct index index;

    if (read_value(&rest).type != GEM_NIL)
        return;
    index_read(found, &index);
    gem_raise(GEM_USAGE_ERROR, "the index \"%s\" has been dropped", index.name);
}

struct record *index_look_up(const struct found *found, gem_value value)
{
    struct buffer *prefix = &found->transaction->scratch;
    struct held_key from;
    struct held_key to;
    struct held_key at;

    index_require_live(found);
    if (value.type == GEM_NIL)
        return NULL;
    prefix->size = 0;
    sort_key_add(prefix, value);
    key_hold(&from, tagged_key(found->id, SUBKEY_ENTRY));
    key_extend(&from, buffer_slice(prefix));
    return records_seek(found->transaction, range_of_prefix(&to, from.key), false, &at, READ_ASSERTED);
}

static struct key registration(struct held_key *room, struct transaction *transaction, gem_object *collection,
                               const char *name, const char *function)
{
    struct found found = find_object(transaction, collection, READ_UNCHECKED);

    if (found.kind != GEM_DICT && found.kind != GEM_BAG && !is_table(&found))
        refuse_kind(&found, function);
    check_name(gem_string(name), "an index's name");
    key_hold(room, key_of_bookkeeping(found.id));
    return key_extend(room, (struct slice){(const uint8_t *)name, strlen(name)});
}

static gem_object *registered(struct transaction *transaction, struct key key)
{
    const struct record *record = records_get(transaction, key, READ_ASSERTED);

    return record != NULL ? element_value(GEM_DICT, record).object : NULL;
}

struct creation {
    struct transaction *transaction;
    struct held_key registration;
    struct index index;
};

static void create(void *data)
{
    struct creation *creation = data;
    struct transaction *transaction = creation->transaction;
    struct found collection = find_object(transaction, handle_of(creation->index.collection), READ_UNCHECKED);
    gem_value values[DEFINITION_SIZE];

    if (is_table(&collection))
        table_spread(handle_of(collection.id));
    define(&creation->index, values);
    creation->index.id =
        id_of(create_object(transaction, GEM_INDEX | TRAIT_THROUGH_DICTS, values, DEFINITION_SIZE));
    records_put_values(transaction, creation->registration.key,
                       (gem_value[]){gem_reference(handle_of(creation->index.id))}, 1);
    upkeep_fill(transaction, &creation->index, collection.kind == GEM_BAG ? GEM_BAG : GEM_DICT);
}

static gem_object *new_index(gem_object *collection, const char *name, const char *paths, bool unique)
{
    struct transaction *transaction = transaction_for_writing(SMALL_WRITE);
    struct creation creation = {transaction, .index = {.collection = id_of(collection), .unique = unique}};

    /* Carried into a transaction, it would describe elements as some older view had them. */
    if (transaction->view.outside)
        gem_raise_hint(GEM_USAGE_ERROR, "call gem_begin first",
                       "an index cannot be made outside a transaction");
    if (registered(transaction, registration(&creation.registration, transaction, collection, name,
                                             "gem_new_index")) != NULL)
        gem_raise(GEM_USAGE_ERROR, "the collection already has an index named \"%s\"", name);
    snprintf(creation.index.name, sizeof creation.index.name, "%s", name);
    paths_tidy(paths, creation.index.paths);
    if (count_paths(creation.index.paths) > GEM_INDEX_PART_LIMIT)
        gem_raise(GEM_LIMIT_ERROR, "an index may have %d paths", GEM_INDEX_PART_LIMIT);
    all_or_nothing(transaction, create, &creation);
    return handle_of(creation.index.id);
}

gem_object *gem_new_index_with(gem_object *collection, const char *name, const gem_index_options *options,
                               size_t size)
{
    gem_index_options own;

    options_read(&own, sizeof own, options, size);
    return new_index(collection, name, own.paths, own.unique);
}

gem_object *gem_index(gem_object *collection, const char *name)
{
    struct transaction *transaction = transaction_for_reading();
    struct held_key room;

    return registered(transaction, registration(&room, transaction, collection, name, "gem_index"));
}

/*
 * The collector deletes a dropped index's entries once nothing refers to the index. Each link or dependency
 * is deleted when its object next changes.
 */
bool gem_drop_index(gem_object *collection, const char *name)
{
    struct transaction *transaction = transaction_for_writing(SMALL_WRITE);
    struct held_key room;
    gem_object *handle =
        registered(transaction, registration(&room, transaction, collection, name, "gem_drop_index"));
    gem_value values[DEFINITION_SIZE];
    struct index index;

    if (handle == NULL)
        return false;

    struct found found = find_object(transaction, handle, READ_UNCHECKED);
    index_read(&found, &index);
    index.collection = 0;
    define(&index, values);
    records_put(transaction, key_of(index.id), spell_object(transaction, GEM_INDEX, values, DEFINITION_SIZE));
    records_delete(transaction, room.key);
    return true;
}
