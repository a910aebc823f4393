/* Merges the write layers with the view, and notes what the transaction comes to depend on. */
#include "db/transaction/records.h"

#include "db/core/log.h"

enum {
    BLOCK_OVERHEAD = 16,
    FIRST_READ_AHEAD = 24, /* records: enough for a page of a list */
    NOTE_EMPTY_AFTER = 8   /* deleted records stepped over */
};

static bool sees_sent(const struct transaction *transaction)
{
    return transaction->sent.sent != NULL;
}

/*
 * Whether a sent commit may have written the object. It escapes if one that the transaction has read from has
 * vanished, since whatever it read next might not fit with the rest.
 */
static bool sent_concerns(struct transaction *transaction, uint64_t id)
{
    if (transaction->sent.doomed)
        transaction_set_back(transaction, SETBACK_REFUSED);
    return sent_may_concern(&transaction->sent, id);
}

static bool notes_reads(const struct transaction *transaction, enum reading reading)
{
    /* One read from a sent commit would mean that all its reads are checked: see db/session/README.md. */
    return reading == READ_ASSERTED && !transaction->view.outside &&
           (transaction->isolation == GEM_SERIALIZABLE || sees_sent(transaction));
}

static void note_seen(struct transaction *transaction, uint64_t commit, enum reading reading)
{
    transaction->has_read = true;
    if (reading != READ_UNNOTICED && commit > transaction->newest_seen)
        transaction->newest_seen = commit;
}

/* Whether a sent commit made the object, so that the view has nothing of it. */
static bool is_newly_sent(struct transaction *transaction, uint64_t id)
{
    return sent_concerns(transaction, id) && sent_created(&transaction->sent, id);
}

/* The record that the transaction starts from: that of the sent commits, or else the view's. */
static struct record *from_below(struct transaction *transaction, struct key key, enum reading reading,
                                 struct adds *adds)
{
    const struct write *creation = writes_any_creation(transaction->writes, key.id);
    uint64_t commit = transaction->view.commit;
    struct record *record = NULL;

    if (creation != NULL && !creation->layer->inherited)
        return NULL;
    if (notes_reads(transaction, reading))
        read_set_add_key(&transaction->reads, key);
    if (sent_concerns(transaction, key.id)) {
        enum sent_finding finding =
            sent_read(&transaction->sent, key, reading != READ_UNNOTICED, adds, &record);
        if (finding == SENT_APPEND)
            transaction_set_back(transaction, SETBACK_STALE);
        if (finding == SENT_RECORD)
            return record;
    }
    if (creation == NULL && (key.size == 0 || !is_newly_sent(transaction, key.id)))
        record = view_get(&transaction->view, key, &commit);
    note_seen(transaction, commit, reading);
    return record;
}

struct record *records_get(struct transaction *transaction, struct key key, enum reading reading)
{
    const struct write *write = writes_find(transaction->writes, key);
    struct adds adds = {0};

    for (; write != NULL && write->code == OPERATION_ADD; write = write->older) {
        adds.tail = write->record;
        adds.sum += (uint64_t)write->delta;
    }

    struct record *record = write != NULL ? write->record : from_below(transaction, key, reading, &adds);
    if (adds.tail == NULL)
        return record;
    record_release(transaction->summed);
    transaction->summed =
        record_of_sum((int64_t)(adds.sum + (uint64_t)record_sum(record)), record_slice(adds.tail));
    return transaction->summed;
}

void records_assert(struct transaction *transaction, struct key key)
{
    const struct write *write = writes_find(transaction->writes, key);

    while (write != NULL && write->code == OPERATION_ADD)
        write = write->older;
    if (write == NULL && notes_reads(transaction, READ_ASSERTED) &&
        writes_creation(transaction->writes, key.id) == NULL)
        read_set_add_key(&transaction->reads, key);
}

void records_assert_range(struct transaction *transaction, struct range range)
{
    if (notes_reads(transaction, READ_ASSERTED) && !range_empty(range) &&
        writes_creation(transaction->writes, range.from.id) == NULL)
        read_set_add_range(&transaction->reads, range);
}

/* Narrows a range to what comes before a key in that direction, and with inclusive to the key too. */
static struct range range_up_to(struct range range, bool reverse, struct key key, bool inclusive,
                                struct held_key *room)
{
    *(reverse ? &range.from : &range.to) = reverse == inclusive ? key : key_hold_next(room, key);
    return range;
}

/* The first key of a range within one object that is written over the view. */
static bool first_written(struct transaction *transaction, struct range range, bool reverse,
                          struct key *found)
{
    const struct written *written = writes_may_concern(transaction->writes, range.from.id)
                                        ? keymap_start(&transaction->writes->keys, range, reverse)
                                        : NULL;
    struct held_key room;

    if (written != NULL)
        *found = written->node.key;
    if (!sent_concerns(transaction, range.from.id))
        return written != NULL;
    if (written != NULL)
        range = range_up_to(range, reverse, *found, false, &room);
    return sent_seek(&transaction->sent, range, reverse, found) || written != NULL;
}

__attribute__((noinline)) bool records_any_written(struct transaction *transaction, struct range range)
{
    struct key found;

    return first_written(transaction, range, false, &found);
}

/* Counts in *skipped the deleted records that it steps over. */
static struct record *find_first(struct transaction *transaction, struct range range, bool reverse,
                                 struct held_key *found, enum reading reading, size_t *skipped)
{
    uint64_t id = range.from.id;
    bool in_view = writes_any_creation(transaction->writes, id) == NULL && !is_newly_sent(transaction, id);
    struct held_key position;
    struct held_key room;
    struct key key;

    while (!range_empty(range)) {
        struct record *record = in_view ? view_seek(&transaction->view, range, reverse, &key) : NULL;
        struct range unread = range;
        if (record != NULL &&
            (writes_may_concern(transaction->writes, id) || sent_may_concern(&transaction->sent, id)))
            unread = range_up_to(range, reverse, key, true, &room);
        if (!first_written(transaction, unread, reverse, &key)) {
            if (record != NULL)
                key_hold(found, key);
            return record;
        }

        key = key_hold(found, key);
        record = records_get(transaction, key, reading == READ_ASSERTED ? READ_UNCHECKED : reading);
        if (record != NULL)
            return record;
        ++*skipped;
        if (reverse)
            range.to = key_hold(&position, key);
        else
            range.from = key_hold_next(&position, key);
    }
    return NULL;
}

struct record *records_seek(struct transaction *transaction, struct range range, bool reverse,
                            struct held_key *found, enum reading reading)
{
    struct held_key next;
    size_t skipped = 0;

    if (range_empty(range))
        return NULL;

    struct record *record =
        find_first(transaction, empty_ranges_skip(&transaction->empty_ranges, range, reverse), reverse, found,
                   reading, &skipped);
    if (skipped >= NOTE_EMPTY_AFTER && reading != READ_UNNOTICED && !transaction_is_viewless(transaction)) {
        empty_ranges_note(&transaction->empty_ranges,
                          record != NULL ? range_up_to(range, reverse, found->key, false, &next) : range);
    }
    if (writes_creation(transaction->writes, range.from.id) != NULL)
        return record;

    note_seen(transaction, transaction->view.commit, reading);
    if (notes_reads(transaction, reading))
        read_set_add_range(&transaction->reads,
                           record != NULL ? range_up_to(range, reverse, found->key, true, &next) : range);
    return record;
}

void records_start_ahead(struct read_ahead *ahead)
{
    ahead->next = ahead->run.count = 0;
    ahead->wanted = FIRST_READ_AHEAD;
}

/* It stops short of what is written over the view, so that no step copies records only to drop them. */
static void copy_run(struct transaction *transaction, struct range range, bool reverse, size_t wanted,
                     struct cache_run *run)
{
    uint64_t id = range.from.id;
    struct held_key room;
    struct key written;

    run->count = 0;
    if (range_empty(range) || writes_any_creation(transaction->writes, id) != NULL ||
        is_newly_sent(transaction, id))
        return;
    if (first_written(transaction, range, reverse, &written))
        range = range_up_to(range, reverse, written, false, &room);
    view_read_run(&transaction->view, range, reverse, wanted, run);
}

void records_read_run(struct transaction *transaction, struct range range, size_t wanted,
                      struct cache_run *run)
{
    copy_run(transaction, range, false, wanted, run);
    note_seen(transaction, transaction->view.commit, READ_UNCHECKED);
}

static __attribute__((noinline)) bool read_ahead(struct transaction *transaction, struct read_ahead *ahead,
                                                 struct range range, bool reverse)
{
    ahead->next = 0;
    copy_run(transaction, range, reverse, ahead->wanted, &ahead->run);
    ahead->commit = transaction->view.commit;
    ahead->generation = transaction->view.generation;
    ahead->wanted = RUN_ENTRIES;
    return ahead->run.count > 0;
}

bool records_step(struct transaction *transaction, struct read_ahead *ahead, const struct range *range,
                  bool reverse, struct key *found, struct slice *bytes)
{
    const struct view *view = &transaction->view;
    uint64_t id = range->from.id;

    if ((ahead->next == ahead->run.count || ahead->commit != view->commit ||
         ahead->generation != view->generation) &&
        !read_ahead(transaction, ahead, *range, reverse))
        return false;

    struct run_entry entry = ahead->run.entries[ahead->next++];
    struct key key = {id, ahead->run.bytes + entry.offset, entry.key_size};
    struct range passed =
        reverse ? (struct range){key, range->to} : (struct range){range->from, {id, key.sub, key.size + 1}};
    if ((writes_may_concern(transaction->writes, id) || sent_concerns(transaction, id)) &&
        records_any_written(transaction, passed)) {
        ahead->next = ahead->run.count;
        return false;
    }
    note_seen(transaction, view->commit, READ_ASSERTED);
    if (notes_reads(transaction, READ_ASSERTED))
        read_set_add_range(&transaction->reads, passed);
    *found = key;
    *bytes = (struct slice){key.sub + key.size + 1, entry.size};
    return true;
}

void records_rely_on(struct transaction *transaction, struct key key, enum reliance reliance)
{
    if (transaction->view.outside || writes_creation(transaction->writes, key.id) != NULL)
        return;

    struct relied *relied = keymap_find(&transaction->relied, key);
    if (relied == NULL) {
        relied = keymap_add(&transaction->relied, key, sizeof *relied);
        space_count(transaction->space, sizeof *relied + key.size + BLOCK_OVERHEAD);
    }
    relied->on |= reliance;
    transaction->reads_strongly |= reliance == RELY_ON_STATE;
}

void records_lend(struct transaction *transaction, struct record *record)
{
    if (record->lent_to == transaction->root->number)
        return;
    record->lent_to = transaction->root->number;
    record_hold(record);
    buffer_add(&transaction->root->lent, &record, sizeof(struct record *));
    if (!record->written)
        space_count(transaction->space, record_cost(record));
}

void records_take_back(struct transaction *transaction, size_t mark)
{
    struct record **lent = (struct record **)transaction->root->lent.data;

    for (size_t count = records_mark(transaction); count > mark; count--) {
        struct record *record = lent[count - 1];
        if (!record->written)
            space_refund(transaction->space, record_cost(record));
        if (record->lent_to == transaction->root->number)
            record->lent_to = 0;
        record_release(record);
        transaction->root->lent.size -= sizeof(struct record *);
    }
}

struct kept {
    size_t count;
    struct record *records[];
};

static int release_kept(struct kept *kept)
{
    for (size_t i = 0; i < kept->count; i++)
        record_release(kept->records[i]);
    return 0;
}

void records_keep_lent(struct transaction *transaction)
{
    struct record **lent = (struct record **)transaction->root->lent.data;
    struct kept *kept =
        must(talloc_size(space_context(transaction->space), sizeof *kept + transaction->root->lent.size));

    for (kept->count = 0; kept->count < records_mark(transaction); kept->count++)
        kept->records[kept->count] = record_hold(lent[kept->count]);
    talloc_set_destructor(kept, release_kept);
}
