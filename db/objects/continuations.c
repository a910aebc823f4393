/* Continuation transactions: their records, and chains of pages replayed under a sub-transaction. */
#include "db/wire/continuations.h"

#include <gempool/continuation.h>
#include <inttypes.h>

#include "db/core/clock.h"
#include "db/core/log.h"
#include "db/core/options.h"
#include "db/core/value.h"
#include "db/objects/layout.h"
#include "db/transaction/pages.h"
#include "db/transaction/past.h"

/* One call's account of a continuation. It hangs from the temporary object space, in case of unwinding. */
struct continuation {
    struct transaction *transaction;
    uint64_t id;
    gem_value name;
    int64_t start;
    int64_t latest;
    uint64_t park;
    bool locks;

    int64_t top;                     /* the timestamp of the chain's last page, or 0 */
    struct buffer records;           /* the chain's, as held pointers, the last first */
    struct continuation_page *pages; /* the first first, with room for one more */
    size_t count;

    gem_callback *body;
    void *data;
    struct buffer made;   /* a page */
    struct buffer merged; /* the chain as one page */
};

static uint64_t id_of_continuation(const gem_continuation *continuation)
{
    return id_of((const gem_object *)continuation);
}

static int release_records(struct continuation *continuation)
{
    struct record **records = (struct record **)continuation->records.data;

    for (size_t i = 0; i < continuation->records.size / sizeof(struct record *); i++)
        record_release(records[i]);
    return 0;
}

static struct continuation *continuation_new(struct transaction *transaction, uint64_t id)
{
    struct continuation *continuation = must(talloc(gem_context(), struct continuation));

    *continuation = (struct continuation){.transaction = transaction, .id = id};
    continuation->records = continuation->made = continuation->merged =
        (struct buffer){.owner = continuation};
    talloc_set_destructor(continuation, release_records);
    return continuation;
}

static struct continuation *load(const gem_continuation *handle, const char *function)
{
    struct transaction *transaction = past_transaction(function);
    struct held_key room;

    if (handle == NULL)
        gem_raise_hint(GEM_TYPE_ERROR, "gem_find_continuation gives NULL for one that is not open",
                       "the continuation is NULL");

    const struct record *state = records_get(
        transaction, continuation_key(&room, CONTINUATION_STATE, 1, id_of_continuation(handle), 0),
        READ_ASSERTED);
    if (state == NULL)
        gem_raise(GEM_DEAD_OBJECT, CONTINUATION_GONE);

    struct continuation *continuation = continuation_new(transaction, id_of_continuation(handle));
    struct reader reader = {must(talloc_memdup(continuation, state->bytes, state->size)), state->size, false};
    continuation->name = read_value(&reader);
    continuation->start = read_value(&reader).integer;
    continuation->latest = read_value(&reader).integer;
    continuation->park = (uint64_t)read_value(&reader).integer;
    continuation->locks = read_value(&reader).boolean;
    return continuation;
}

static void store_state(const struct continuation *continuation)
{
    const gem_value values[] = {continuation->name, gem_int(continuation->start),
                                gem_int(continuation->latest), gem_int((int64_t)continuation->park),
                                gem_bool(continuation->locks)};
    struct held_key room;

    records_put_values(continuation->transaction,
                       continuation_key(&room, CONTINUATION_STATE, 1, continuation->id, 0), values,
                       sizeof values / sizeof values[0]);
}

gem_continuation *gem_find_continuation(const char *name)
{
    struct transaction *transaction = past_transaction("gem_find_continuation");
    struct held_key room;

    check_name(gem_string(name), "a continuation's name");
    return (gem_continuation *)handle_of((uint64_t)record_sum(
        records_get(transaction, continuation_name_key(&room, gem_string(name)), READ_ASSERTED)));
}

gem_continuation *gem_new_continuation_with(const gem_continuation_options *options, size_t size)
{
    struct transaction *transaction = past_transaction("gem_new_continuation");
    struct held_key room;
    gem_continuation_options own;

    options_read(&own, sizeof own, options, size);
    transaction_for_writing(SMALL_WRITE);
    if (gem_find_continuation(own.name) != NULL)
        gem_raise(GEM_USAGE_ERROR, "there is already a continuation of that name");

    struct continuation made = {
        .transaction = transaction, .id = session_new_id(transaction->session), .name = gem_string(own.name)};
    made.start = made.latest = timestamp_of_view(transaction->view.commit);
    made.park = session_new_id(transaction->session);
    made.locks = own.locking;
    store_state(&made);
    records_put_values(transaction, continuation_name_key(&room, made.name),
                       (gem_value[]){gem_int((int64_t)made.id)}, 1);
    records_put_values(transaction,
                       continuation_key(&room, CONTINUATION_PIN, 2, transaction->view.commit, made.id),
                       (gem_value[]){made.name, gem_int(clock_wall_ms()), gem_bool(own.transient)}, 3);
    return (gem_continuation *)handle_of(made.id);
}

/* The fields that are not pointers. */
static struct continuation glance(const gem_continuation *handle, const char *function)
{
    struct continuation *continuation = load(handle, function);
    struct continuation copy = *continuation;

    talloc_free(continuation);
    return copy;
}

int64_t gem_continuation_start(gem_continuation *handle)
{
    return glance(handle, "gem_continuation_start").start;
}

int64_t gem_continuation_latest(gem_continuation *handle)
{
    return glance(handle, "gem_continuation_latest").latest;
}

static bool covers(const struct continuation *continuation, int64_t timestamp)
{
    return timestamp >= continuation->start &&
           view_of_timestamp(timestamp) <= continuation->transaction->view.commit;
}

bool gem_continuation_covers(gem_continuation *handle, int64_t timestamp)
{
    struct continuation found = glance(handle, "gem_continuation_covers");

    return covers(&found, timestamp);
}

static struct key page_key(struct held_key *room, const struct continuation *continuation, int64_t timestamp)
{
    return continuation_key(room, CONTINUATION_PAGE, 2, continuation->id, (uint64_t)timestamp);
}

/* Finds the last page made by a timestamp, and those under it. A page never changes. */
static void load_chain(struct continuation *continuation, int64_t timestamp)
{
    struct transaction *transaction = continuation->transaction;
    struct held_key from;
    struct held_key to;
    struct held_key at;
    size_t size = 0;

    if (timestamp == GEM_LATEST)
        timestamp = continuation->latest;
    if (!covers(continuation, timestamp))
        gem_raise(GEM_RANGE_ERROR, "%" PRId64 " is not a timestamp from the continuation's start to now",
                  timestamp);

    struct range range = {page_key(&from, continuation, 0), page_key(&to, continuation, timestamp + 1)};
    struct record *record = records_seek(transaction, range, true, &at, READ_UNCHECKED);
    continuation->top = record != NULL ? (int64_t)continuation_key_number(at.key, 1) : 0;
    for (; record != NULL; continuation->count++) {
        int64_t parent = page_read(record_slice(record)).parent;
        record_hold(record);
        buffer_add(&continuation->records, &record, sizeof(struct record *));
        space_require(size += record->size);
        record = parent != 0 ? records_get(transaction, page_key(&at, continuation, parent), READ_UNCHECKED)
                             : NULL;
    }

    struct record **records = (struct record **)continuation->records.data;
    continuation->pages = must(talloc_array(continuation, struct continuation_page, continuation->count + 1));
    for (size_t i = 0; i < continuation->count; i++)
        continuation->pages[i] = page_read(record_slice(records[continuation->count - 1 - i]));
}

static void replay_chain(const struct continuation *continuation, struct transaction *transaction)
{
    records_put(transaction, key_of(continuation->park), spell_object(transaction, GEM_DICT, NULL, 0));
    records_mark_new(transaction, continuation->park);
    for (size_t i = 0; i < continuation->count; i++)
        page_replay(transaction, &continuation->pages[i], false);
}

static void run_sub_transaction(void *data)
{
    struct continuation *continuation = data;
    struct transaction *transaction = transaction_current();

    replay_chain(continuation, transaction);
    writes_inherit(transaction->writes);
    transaction->park = continuation->park;
    if (continuation->locks)
        transaction->isolation = GEM_SERIALIZABLE;
    continuation->body(continuation->data);

    gem_use(transaction->session);
    while (transaction->writes->nested > 0)
        records_merge_level(transaction);
    if (transaction->move_parts != NULL)
        transaction->move_parts(transaction);
    if (commit_has_writes(transaction))
        page_write(transaction, &continuation->made, continuation->top);
}

static void merge_chain(void *data)
{
    struct continuation *continuation = data;

    replay_chain(continuation, transaction_current());
    page_write(transaction_current(), &continuation->merged, 0);
}

static struct continuation_page merged_chain(struct continuation *continuation)
{
    past_run(continuation->transaction, continuation->transaction->view.commit, merge_chain, continuation);
    return page_read(buffer_slice(&continuation->merged));
}

static void lock_object(const struct continuation *continuation, uint64_t id, gem_lock_kind kind)
{
    struct transaction *transaction = continuation->transaction;
    struct held_key room;
    struct found found;

    /* The continuation's own objects are not found: no one else can know of them. */
    if (try_find_object(transaction, id, READ_UNCHECKED, &found) &&
        record_sum(records_get(transaction,
                               continuation_key(&room, CONTINUATION_LOCK, 2, continuation->id, id),
                               READ_UNCHECKED)) < kind)
        records_put_values(transaction, room.key, (gem_value[]){gem_int(kind)}, 1);
}

/* The locks begin with the transaction's commit, which checks that nothing has changed by then. */
static bool lock_page(struct continuation *continuation, const struct continuation_page *page)
{
    struct transaction *transaction = continuation->transaction;
    struct operation operation;

    for (struct reader reads = reader_of(page->sections[SECTION_READS]);
         read_operation(&reads, &operation);) {
        if (operation.code == OPERATION_ASSERT_RANGE &&
            key_compare(operation.end, key_of(operation.key.id + 1)) > 0)
            gem_raise(GEM_LIMIT_ERROR, "the sub-transaction read too many objects to lock");
    }
    /* The pages under it are locked already, but what they added counts towards its floors. */
    continuation->pages[continuation->count++] = *page;

    struct continuation_page merged = merged_chain(continuation);
    if (!pages_check(transaction, page, 1, &merged))
        return false;
    for (enum section section = SECTION_WRITES; section <= SECTION_READS; section++) {
        for (struct reader reader = reader_of(page->sections[section]);
             read_operation(&reader, &operation);) {
            bool changes = section == SECTION_WRITES && !key_is_bookkeeping(operation.key);
            lock_object(continuation, operation.key.id, changes ? GEM_WRITE_LOCK : GEM_READ_LOCK);
            if (section == SECTION_WRITES)
                write_reliance(&transaction->assertions, operation.key, RELY_ON_KEY);
        }
    }
    return true;
}

/* An earlier transaction's pages were made on an earlier view, or this one's commit will be refused. */
static int64_t add_page(struct continuation *continuation)
{
    struct transaction *transaction = continuation->transaction;
    struct continuation_page page = page_read(buffer_slice(&continuation->made));
    int64_t now = timestamp_of_view(transaction->view.commit);
    int64_t timestamp = (continuation->latest > now ? continuation->latest : now) + 1;
    struct held_key room;

    if (view_of_timestamp(timestamp) > transaction->view.commit)
        gem_raise(GEM_LIMIT_ERROR, "one transaction may add %d pages to a continuation",
                  (1 << SERIAL_BITS) - 2);
    if (transaction->standing == STANDING_REFUSED)
        gem_raise_hint(GEM_USAGE_ERROR, "call gem_abort", "this transaction's commit was refused");
    space_require(continuation->made.size);
    if (continuation->locks && !lock_page(continuation, &page))
        return 0;
    records_put(transaction, page_key(&room, continuation, timestamp), buffer_slice(&continuation->made));
    continuation->latest = timestamp;
    store_state(continuation);
    return timestamp;
}

int64_t gem_within(gem_continuation *handle, int64_t timestamp, gem_callback *body, void *data)
{
    struct continuation *continuation = load(handle, "gem_within");
    struct transaction *transaction = continuation->transaction;

    if (body == NULL)
        gem_raise(GEM_USAGE_ERROR, "gem_within was given NULL");
    continuation->body = body;
    continuation->data = data;
    load_chain(continuation, timestamp);
    past_run(transaction, timestamp == GEM_LATEST ? transaction->view.commit : view_of_timestamp(timestamp),
             run_sub_transaction, continuation);
    if (continuation->made.size > 0)
        timestamp = add_page(continuation);
    else if (timestamp == GEM_LATEST)
        timestamp = continuation->latest;
    talloc_free(continuation);
    return timestamp;
}

gem_object *gem_park(void)
{
    const struct transaction *transaction = transaction_current();

    if (transaction->park == 0)
        gem_raise(GEM_USAGE_ERROR, "gem_park can only be called inside gem_within");
    return handle_of(transaction->park);
}

static void end(struct continuation *continuation)
{
    struct buffer *operations = &continuation->made;
    struct operation operation;

    write_continuation_end(operations, continuation->id, view_of_timestamp(continuation->start),
                           continuation->name);
    for (struct reader reader = reader_of(buffer_slice(operations)); read_operation(&reader, &operation);)
        records_apply(continuation->transaction, &operation);
}

bool gem_commit_continuation(gem_continuation *handle, int64_t timestamp)
{
    struct transaction *transaction = transaction_for_writing(SMALL_WRITE);
    struct continuation *continuation = load(handle, "gem_commit_continuation");

    load_chain(continuation, timestamp);

    struct continuation_page merged = merged_chain(continuation);
    space_require(continuation->merged.size);
    bool fits = pages_check(transaction, continuation->pages, continuation->count, &merged);
    if (fits) {
        page_replay(transaction, &merged, true);
        end(continuation);
    }
    talloc_free(continuation);
    return fits;
}

void gem_roll_back_continuation(gem_continuation *handle)
{
    transaction_for_writing(SMALL_WRITE);

    struct continuation *continuation = load(handle, "gem_roll_back_continuation");
    end(continuation);
    talloc_free(continuation);
}
