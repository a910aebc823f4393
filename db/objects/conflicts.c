/* Turns the records at fault in a refused commit into the objects and keys that the user knows. */
#include <gempool/conflict.h>

#include "db/core/log.h"
#include "db/core/value.h"
#include "db/objects/elements.h"
#include "db/objects/index.h"

/* Its key is the object's id, the kind of conflict as a byte, and the element's subkey if it has one. */
struct conflict_list {
    struct keymap all;
    struct keynode **in_order;
};

static int free_list(struct conflict_list *list)
{
    keymap_clear(&list->all, NULL);
    return 0;
}

static void add_conflict(struct transaction *transaction, struct conflict_list *list, gem_conflict_kind kind,
                         struct key key)
{
    bool is_element = range_has(range_of_elements(key.id), key);
    struct found found;
    struct index index;
    struct held_key room;

    if (!try_find_object(transaction, key.id, READ_UNNOTICED, &found))
        found.kind = GEM_OBJECT;
    if (found.kind == GEM_INDEX) {
        index_read(&found, &index);
        key.id = index.collection != 0 ? index.collection : key.id;
    }
    if (kind == GEM_WRITE_WRITE && (found.kind == GEM_INDEX || key_is_bookkeeping(key)))
        kind = GEM_WRITE_DEPENDENCY;
    else if (kind == GEM_WRITE_WRITE && is_element && found.kind != GEM_ARRAY)
        kind = GEM_RC_WRITE_WRITE;

    key_hold(&room, (struct key){key.id, (uint8_t[]){(uint8_t)kind}, 1});
    if (is_element && (found.kind == GEM_DICT || found.kind == GEM_BAG))
        key_extend(&room, (struct slice){key.sub, key.size});
    if (keymap_find(&list->all, room.key) == NULL)
        keymap_add(&list->all, room.key, sizeof(struct keynode));
}

/* The list is given to the session only once it is complete, because looking an object up may raise. */
static const struct conflict_list *list_of(struct transaction *transaction)
{
    static const struct conflict_list none;

    if (transaction->root->conflicts.size == 0)
        return &none;
    if (transaction->root->conflict_list != NULL)
        return transaction->root->conflict_list;

    struct conflict_list *list = must(talloc_zero(gem_context(), struct conflict_list));
    talloc_set_destructor(list, free_list);
    for (struct reader reader = reader_of(buffer_slice(&transaction->root->conflicts)); reader.left > 0;) {
        gem_conflict_kind kind = read_byte(&reader);
        add_conflict(transaction, list, kind, read_key(&reader));
    }
    list->in_order = must(talloc_array(list, struct keynode *, list->all.count));
    for (size_t i = 0; i < list->all.count; i++)
        list->in_order[i] = i == 0 ? keymap_first(&list->all) : keymap_next(list->in_order[i - 1]);
    transaction->root->conflict_list = talloc_steal(transaction->root, list);
    return list;
}

static bool all_are(const struct conflict_list *list, gem_conflict_kind kind)
{
    for (size_t i = 0; i < list->all.count; i++) {
        if (list->in_order[i]->key.sub[0] != kind)
            return false;
    }
    return list->all.count > 0;
}

gem_result gem_commit_result(void)
{
    struct transaction *transaction = transaction_current();
    const struct conflict_list *list = list_of(transaction);

    if (all_are(list, GEM_RC_WRITE_WRITE))
        return GEM_RESULT_RC_FAILURE;
    return all_are(list, GEM_WRITE_DEPENDENCY) ? GEM_RESULT_DEPENDENCY_FAILURE : transaction->root->result;
}

const char *gem_conflict_name(gem_conflict_kind kind)
{
    static const char *const names[] = {
        [GEM_WRITE_WRITE] = "Write-Write",           [GEM_READ_WRITE] = "Read-Write",
        [GEM_WRITE_DEPENDENCY] = "Write-Dependency", [GEM_WRITE_READ_LOCK] = "Write-ReadLock",
        [GEM_WRITE_WRITE_LOCK] = "Write-WriteLock",  [GEM_RC_WRITE_WRITE] = "Rc-Write-Write"};

    if ((unsigned)kind > GEM_RC_WRITE_WRITE)
        gem_raise(GEM_RANGE_ERROR, "there is no kind of conflict %d", (int)kind);
    return names[kind];
}

size_t gem_conflict_count(void)
{
    return list_of(transaction_current())->all.count;
}

size_t gem_check_conflicts(void)
{
    transaction_check();
    return gem_conflict_count();
}

static struct key conflict_at(struct transaction *transaction, size_t number)
{
    const struct conflict_list *list = list_of(transaction);

    if (number >= list->all.count)
        gem_raise(GEM_RANGE_ERROR, "there are %zu conflicts, and none numbered %zu", list->all.count, number);
    return list->in_order[number]->key;
}

gem_conflict_kind gem_conflict_kind_at(size_t number)
{
    return conflict_at(transaction_current(), number).sub[0];
}

gem_object *gem_conflict_object_at(size_t number)
{
    return handle_of(conflict_at(transaction_current(), number).id);
}

const char *gem_conflict_class_at(size_t number)
{
    gem_object *object = gem_conflict_object_at(number);
    struct found found;

    return try_find_object(transaction_current(), id_of(object), READ_UNNOTICED, &found)
               ? gem_class_of(object)
               : "";
}

gem_value gem_conflict_key_at(size_t number)
{
    struct transaction *transaction = transaction_current();
    struct key key = conflict_at(transaction, number);

    if (key.size == 1)
        return gem_nil();
    transaction->scratch.size = 0;
    write_value(&transaction->scratch, key_of_element((struct key){key.id, key.sub + 1, key.size - 1}));
    return read_value(&(struct reader){space_copy(transaction->scratch.data, transaction->scratch.size),
                                       transaction->scratch.size, false});
}
