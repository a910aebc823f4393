/* Turns a transaction into a COMMIT message. New objects go only if something persistent leads to them. */
#include <inttypes.h>

#include "db/transaction/records.h"
#include "db/transaction/retry.h"

enum {
    MANY_WRITES = 256
};

/* A handler that commits in the middle of a call cannot know which new objects its caller has yet to link. */
static bool keeps_all_new(const struct transaction *transaction)
{
    return space_interrupted(transaction->space);
}

static bool is_to_new_object(struct transaction *transaction, const struct write *write)
{
    return write->creates || writes_creation(transaction->writes, write->written->node.key.id) != NULL;
}

bool commit_has_writes(struct transaction *transaction)
{
    const struct write *write;

    for (const struct layer *layer = transaction->writes->outermost; layer != NULL;
         layer = TAILQ_NEXT(layer, link)) {
        TAILQ_FOREACH (write, &layer->writes, in_layer) {
            if (!is_to_new_object(transaction, write) || keeps_all_new(transaction))
                return true;
        }
    }
    return false;
}

bool commit_has_strong_reads(struct transaction *transaction)
{
    return transaction->reads_strongly || locks_next_dirty(transaction, NULL) != NULL;
}

static struct reader values_of(const struct write *write)
{
    return reader_of(operation_of_write(write).bytes);
}

/* Marks the new objects that a write refers to, and adds their ids to the list of those to follow. */
static void reach_from(struct transaction *transaction, const struct write *write, struct buffer *to_follow)
{
    struct reader reader = values_of(write);

    for (uint64_t id; read_next_reference(&reader, &id);) {
        struct write *creation = writes_creation(transaction->writes, id);
        if (creation != NULL && !creation->reached) {
            creation->reached = true;
            write_u64(to_follow, id);
        }
    }
}

void commit_mark_reachable(struct transaction *transaction)
{
    struct layer *top = writes_top(transaction->writes);
    struct buffer *to_follow = &transaction->scratch;
    struct write *write;

    if (!top->creates)
        return;
    to_follow->size = 0;
    TAILQ_FOREACH (write, &top->writes, in_layer)
        write->reached = false;
    TAILQ_FOREACH (write, &top->writes, in_layer) {
        if (!is_to_new_object(transaction, write) || keeps_all_new(transaction)) {
            write->reached = true;
            reach_from(transaction, write, to_follow);
        }
    }
    while (to_follow->size > 0) {
        to_follow->size -= sizeof(uint64_t);
        struct range range = range_of_object(load_u64(to_follow->data + to_follow->size));
        for (struct written *written = keymap_start(&transaction->writes->keys, range, false);
             written != NULL; written = keymap_step(written, range, false)) {
            written->newest->reached = true;
            reach_from(transaction, written->newest, to_follow);
        }
    }
}

/* The stone knows only of objects collected since the view, and these references are older (invariant 7). */
static void check_old_references(struct transaction *transaction)
{
    const struct write *write;

    TAILQ_FOREACH (write, &writes_top(transaction->writes)->writes, in_layer) {
        if (!write_is_carried(write) || !is_to_new_object(transaction, write))
            continue;

        struct reader reader = values_of(write);
        for (uint64_t id; read_next_reference(&reader, &id);) {
            if (id >= ID_FIRST_FREE && records_get(transaction, key_of(id), READ_UNCHECKED) == NULL)
                gem_raise_hint(GEM_DEAD_OBJECT, "call gem_abort",
                               "a new object refers to object %" PRIu64 ", which has been collected", id);
        }
    }
}

/* Abandons the message if it is too large. */
static void check_size(struct transaction *transaction, size_t bytes, size_t writes)
{
    if (bytes <= COMMIT_LIMIT && writes <= COMMIT_WRITE_LIMIT)
        return;
    channel_cancel(transaction->session->link->channel);
    gem_raise_hint(GEM_LIMIT_ERROR, "commit in smaller steps",
                   "a commit may carry %zu bytes, and write %d records", COMMIT_LIMIT, COMMIT_WRITE_LIMIT);
}

/*
 * The stone applies many writes several times faster in the order of their keys. Those of continuations stay
 * in the order in which they were made, since the stone acts on each as it comes.
 */
static bool sends_in_key_order(struct writes *writes)
{
    return writes->keys.count >= MANY_WRITES &&
           keymap_start(&writes->keys, range_of_object(ID_CONTINUATIONS), false) == NULL;
}

/* The top layer's first write, or the one that is sent after another. */
static const struct write *next_write(struct writes *writes, const struct write *last, bool by_key)
{
    if (!by_key)
        return last != NULL ? TAILQ_NEXT(last, in_layer) : TAILQ_FIRST(&writes_top(writes)->writes);

    struct written *written = last != NULL ? keymap_next(last->written) : keymap_first(&writes->keys);
    while (written != NULL && written->newest->layer != writes_top(writes))
        written = keymap_next(written);
    return written != NULL ? written->newest : NULL;
}

static void write_writes(struct transaction *transaction, struct buffer *message, size_t start)
{
    bool by_key = sends_in_key_order(transaction->writes);
    size_t count = 0;

    for (const struct write *write = NULL;
         (write = next_write(transaction->writes, write, by_key)) != NULL;) {
        if (!write_is_carried(write))
            continue;

        struct operation operation = operation_of_write(write);
        if (write->code == OPERATION_APPEND)
            operation.key.size -= APPEND_SUFFIX;
        check_size(transaction, message->size - start + operation.bytes.size, ++count);
        write_operation(message, &operation);
    }
}

static void write_assertion(struct buffer *message, struct range range)
{
    write_operation(message,
                    &(struct operation){.code = OPERATION_ASSERT_RANGE, .key = range.from, .end = range.to});
}

void write_reliance(struct buffer *operations, struct key key, unsigned on)
{
    struct held_key room;

    if ((on & (RELY_ON_KEY | RELY_ON_STATE)) != 0)
        write_operation(operations, &(struct operation){.code = OPERATION_ASSERT, .key = key});
    if ((on & RELY_ON_PREFIX) != 0)
        write_assertion(operations, range_of_prefix(&room, key));
    if ((on & RELY_ON_STATE) != 0)
        write_assertion(operations, range_of_contents(key.id));
}

static void write_relied(struct transaction *transaction, struct buffer *message, size_t start)
{
    for (struct relied *relied = keymap_first(&transaction->relied); relied != NULL;
         relied = keymap_next(relied)) {
        write_reliance(message, relied->node.key, relied->on);
        check_size(transaction, message->size - start, 0);
    }
    /* The object of a dirty lock has changed since the view, so the stone refuses this as it would a read. */
    for (struct held_lock *lock = NULL; (lock = locks_next_dirty(transaction, lock)) != NULL;) {
        write_reliance(message, lock->node.key, RELY_ON_STATE);
        check_size(transaction, message->size - start, 0);
    }
    check_size(transaction, message->size - start + transaction->assertions.size, 0);
    buffer_add(message, transaction->assertions.data, transaction->assertions.size);
}

static void write_dependencies(struct buffer *message, const struct sent_reader *sent)
{
    for (uint64_t each = 0; sent->has_read && (each = sequence_set_next(&sent->read, each)) != 0;)
        write_varint(message, each);
    write_varint(message, 0);
}

void commit_queue(struct transaction *transaction, uint64_t view, bool dry_run)
{
    bool built_on_sent = transaction->sent.has_read;
    struct retry *retry = dry_run ? NULL : transaction->retry;

    commit_mark_reachable(transaction);
    if (writes_top(transaction->writes)->creates && transaction->outlived_view && !dry_run)
        check_old_references(transaction);

    struct buffer *message = channel_begin(transaction->session->link->channel, MESSAGE_COMMIT);
    write_varint(message, transaction->session->sequence + 1);
    write_varint(message, view);
    write_varint(message, (transaction->sent.through != 0 ? COMMIT_SAW_OWN : 0) |
                              (dry_run ? COMMIT_DRY_RUN : 0) |
                              (retry != NULL ? retry_commit_flags(retry) : 0));
    if (transaction->sent.through != 0)
        write_varint(message, transaction->sent.through);
    if (retry != NULL)
        retry_write_commit_fields(retry, message);
    write_varint(message, transaction->holdings->owner);
    /* A commit that depends on itself is always refused. */
    if (transaction->sent.doomed)
        write_varint(message, transaction->session->sequence + 1);
    write_dependencies(message, &transaction->sent);

    size_t start = message->size;
    write_writes(transaction, message, start);
    /* Reading one snapshot and writing nothing is serializable as it is, until a continue leaves it. */
    bool checked = built_on_sent || view != transaction->view.commit || message->size > start;
    if (checked || commit_has_strong_reads(transaction))
        write_relied(transaction, message, start);
    if (built_on_sent || (checked && transaction->isolation == GEM_SERIALIZABLE))
        read_set_write(&transaction->reads, message);
    channel_end(transaction->session->link->channel);
    transaction->session->sequence++;
    if (retry != NULL)
        retry_note_commit(retry, (struct slice){message->data + start, message->size - start},
                          holdings_any(transaction->holdings));
}

struct verdict commit_read_verdict(struct reader *fields)
{
    struct verdict verdict = {.sequence = read_varint(fields)};

    verdict.outcome = read_byte(fields);
    verdict.commit = read_varint(fields);
    verdict.conflicts = read_rest(fields);
    return verdict;
}

/* What the session alone can tell of a conflict. False if another in the list says the same. */
static bool classify(struct transaction *transaction, const struct conflict *conflict,
                     gem_conflict_kind *kind)
{
    static const gem_conflict_kind of_cause[] = {
        [CAUSE_CHANGED] = GEM_WRITE_WRITE,           [CAUSE_FLOOR] = GEM_RC_WRITE_WRITE,
        [CAUSE_READ_LOCKED] = GEM_WRITE_READ_LOCK,   [CAUSE_WRITE_LOCKED] = GEM_WRITE_WRITE_LOCK,
        [CAUSE_RETRY_LOCKED] = GEM_WRITE_WRITE_LOCK, [CAUSE_PROTECTED] = GEM_WRITE_WRITE_LOCK};
    const struct operation *operation = &conflict->operation;

    *kind = of_cause[conflict->cause];
    if (operation_writes(operation))
        return true;

    const struct relied *relied = keymap_find(&transaction->relied, operation->key);
    const struct write *write = writes_find(transaction->writes, conflict->key);
    unsigned upkeep = operation->code == OPERATION_ASSERT ? RELY_ON_KEY : RELY_ON_PREFIX;
    *kind = relied != NULL && (relied->on & upkeep) != 0 ? GEM_WRITE_DEPENDENCY : GEM_READ_WRITE;
    return write == NULL || write->code == OPERATION_ADD;
}

void commit_note_result(struct transaction *transaction, gem_result result, struct slice conflicts)
{
    struct conflict conflict;
    gem_conflict_kind kind;

    transaction->result = result;
    buffer_clear(&transaction->conflicts);
    TALLOC_FREE(transaction->conflict_list);
    for (struct reader reader = reader_of(conflicts); read_conflict(&reader, &conflict);) {
        if (classify(transaction, &conflict, &kind)) {
            buffer_add_byte(&transaction->conflicts, (uint8_t)kind);
            write_key(&transaction->conflicts, conflict.key);
        }
    }
}
