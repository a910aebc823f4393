/* Changes the open transaction's layers, and counts what they hold against temporary object space. */
#include "db/transaction/records.h"

enum {
    WRITE_COST = sizeof(struct write) + sizeof(struct written) + 32
};

static size_t write_cost(const struct write *write)
{
    return WRITE_COST + write->written->node.key.size;
}

static struct write *open_write(struct transaction *transaction, struct key key, bool *added)
{
    struct write *write = writes_open(transaction->writes, key, added);

    if (*added)
        space_count(transaction->space, write_cost(write));
    return write;
}

/* Strings that gem_within hands out last as long as the transaction around it, so its records go there. */
static struct record *carve(struct transaction *transaction, struct slice bytes)
{
    return record_carve(transaction->root->arena, bytes);
}

static void set_record(struct transaction *transaction, struct write *write, enum operation_code code,
                       struct record *record)
{
    /* A record that is lent to the caller stays counted in temporary object space until it is taken back. */
    if (write->record == NULL || write->record->lent_to == 0)
        space_refund(transaction->space, record_cost(write->record));
    record_disown(write->record);

    write->code = code;
    write->record = record;
    if (record != NULL)
        empty_ranges_fill(&transaction->empty_ranges, write->written->node.key);
    space_count(transaction->space, record_cost(record));
}

static void remove_write(struct transaction *transaction, struct write *write)
{
    set_record(transaction, write, OPERATION_DELETE, NULL);
    space_refund(transaction->space, write_cost(write));
    writes_remove(transaction->writes, write);
}

static struct write *put(struct transaction *transaction, struct key key, enum operation_code code,
                         struct slice bytes)
{
    bool added;

    if (bytes.size > RECORD_LIMIT)
        gem_raise(GEM_LIMIT_ERROR, "an object or element may take %zu bytes, not %zu", RECORD_LIMIT,
                  bytes.size);

    struct write *write = open_write(transaction, key, &added);
    set_record(transaction, write, code, carve(transaction, bytes));
    return write;
}

void records_put(struct transaction *transaction, struct key key, struct slice bytes)
{
    put(transaction, key, OPERATION_PUT, bytes);
}

void records_put_values(struct transaction *transaction, struct key key, const gem_value *values,
                        size_t count)
{
    transaction->scratch.size = 0;
    for (size_t i = 0; i < count; i++)
        write_value(&transaction->scratch, values[i]);
    records_put(transaction, key, buffer_slice(&transaction->scratch));
    buffer_clear(&transaction->scratch);
}

void records_delete(struct transaction *transaction, struct key key)
{
    bool added;
    struct write *write = open_write(transaction, key, &added);

    if (write->code == OPERATION_APPEND)
        remove_write(transaction, write);
    else
        set_record(transaction, write, OPERATION_DELETE, NULL);
}

/*
 * Makes a write stand for itself and then an add. A delta that wraps is refused by the stone. Only the size
 * of an array that becomes a dict is put and then added to.
 */
static void add_more(struct transaction *transaction, struct write *write, int64_t delta, int64_t least)
{
    int64_t needed = INT64_MIN;

    if (write->code != OPERATION_ADD) {
        struct record *sum = record_of_sum(record_sum(write->record) + delta, (struct slice){0});
        set_record(transaction, write, sum != NULL ? OPERATION_PUT : OPERATION_DELETE,
                   sum != NULL ? carve(transaction, record_slice(sum)) : NULL);
        record_release(sum);
        return;
    }
    if (least != INT64_MIN && __builtin_sub_overflow(least, write->delta, &needed))
        needed = write->delta > 0 ? INT64_MIN : INT64_MAX;
    if (needed > write->least)
        write->least = needed;
    write->delta = (int64_t)((uint64_t)write->delta + (uint64_t)delta);
}

void records_add(struct transaction *transaction, struct key key, struct addition addition)
{
    bool added;
    struct write *write = open_write(transaction, key, &added);

    if (added) {
        set_record(transaction, write, OPERATION_ADD, carve(transaction, addition.tail));
        write->least = INT64_MIN;
    }
    empty_ranges_fill(&transaction->empty_ranges, key);
    add_more(transaction, write, addition.delta, addition.least);
}

void records_append(struct transaction *transaction, struct key prefix, struct slice bytes)
{
    struct held_key room;

    key_hold(&room, prefix);
    store_u64(room.bytes + prefix.size, UINT64_MAX);
    store_u64(room.bytes + prefix.size + sizeof(uint64_t), ++transaction->appends);
    room.key.size += APPEND_SUFFIX;
    put(transaction, room.key, OPERATION_APPEND, bytes);
}

uint64_t records_create(struct transaction *transaction, struct slice bytes)
{
    uint64_t id = session_new_id(transaction->session);

    put(transaction, key_of(id), OPERATION_PUT, bytes);
    records_mark_new(transaction, id);
    return id;
}

void records_mark_new(struct transaction *transaction, uint64_t id)
{
    struct write *write = writes_find(transaction->writes, key_of(id));

    write->creates = write->layer->creates = transaction->writes->any_creates = true;
}

void records_apply(struct transaction *transaction, const struct operation *operation)
{
    struct key key = operation->key;

    if (operation->code == OPERATION_DELETE)
        records_delete(transaction, key);
    else if (operation->code == OPERATION_ADD)
        records_add(transaction, key,
                    (struct addition){operation->delta, operation->least, operation->bytes});
    else
        put(transaction, key, operation->code, operation->bytes);
    if (operation->code == OPERATION_APPEND)
        transaction->appends = load_u64(key.sub + key.size - sizeof(uint64_t));
}

void records_discard(struct transaction *transaction)
{
    for (struct written *written; (written = keymap_first(&transaction->writes->keys)) != NULL;)
        remove_write(transaction, written->newest);
}

/* Folds a write into the one under it, of the same key. A key is either only added to, or never. */
static void fold(struct transaction *transaction, struct write *write)
{
    struct write *older = write->older;

    if (write->code == OPERATION_ADD) {
        add_more(transaction, older, write->delta, write->least);
    } else if (older->code == OPERATION_APPEND) {
        remove_write(transaction, older);
    } else {
        struct record *replaced = older->record;
        older->record = write->record;
        older->code = write->code;
        write->record = replaced;
    }
    remove_write(transaction, write);
}

void records_merge_level(struct transaction *transaction)
{
    struct layer *top = writes_top(transaction->writes);
    const struct layer *below = TAILQ_PREV(top, layers, link);
    struct write *write;
    struct write *next;

    if (transaction->end_level != NULL)
        transaction->end_level(transaction, true);
    TAILQ_FOREACH_SAFE (write, &top->writes, in_layer, next) {
        if (write->older != NULL && write->older->layer == below)
            fold(transaction, write);
        else
            writes_lower(write);
    }
    writes_unnest(transaction->writes);
}

void records_drop_level(struct transaction *transaction)
{
    struct write *write;
    struct write *next;

    if (transaction->end_level != NULL)
        transaction->end_level(transaction, false);
    TAILQ_FOREACH_SAFE (write, &writes_top(transaction->writes)->writes, in_layer, next)
        remove_write(transaction, write);
    writes_unnest(transaction->writes);
    empty_ranges_clear(&transaction->empty_ranges);
}

void records_keep_only_new(struct transaction *transaction)
{
    struct write *write;
    struct write *next;

    TAILQ_FOREACH_SAFE (write, &transaction->writes->outermost->writes, in_layer, next) {
        if (writes_creation(transaction->writes, write->written->node.key.id) == NULL)
            writes_remove(transaction->writes, write);
        else
            space_count(transaction->space, write_cost(write) + record_cost(write->record));
    }
}
