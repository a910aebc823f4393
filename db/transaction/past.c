/* Runs one transaction within another, and gives read-only views of what the stone has retained. */
#include "db/transaction/past.h"

#include <gempool/continuation.h>
#include <inttypes.h>

struct inner_run {
    struct transaction *inner;
    gem_callback *body;
    void *data;
};

/*
 * A short request is best run again, on a view that has the sent commits. A long one that rests on none of
 * them goes on without them. A lock rests on them, since it was judged clean with them in sight.
 */
static void stop_seeing_sent(struct transaction *transaction)
{
    if (!sent_reader_is_old(&transaction->sent) || transaction->sent.has_read ||
        holdings_any(transaction->holdings))
        transaction_set_back(transaction, SETBACK_STALE);
    sent_reader_close(&transaction->sent);
}

struct transaction *past_transaction(const char *function)
{
    struct transaction *transaction = transaction_for_reading();

    if (transaction->view.outside)
        gem_raise_hint(GEM_USAGE_ERROR, "call gem_begin first", "%s was called outside a transaction",
                       function);
    if (transaction->levels_around > 0)
        gem_raise(GEM_USAGE_ERROR, "%s cannot be called inside gem_within or gem_as_of", function);
    if (transaction->sent.sent != NULL)
        stop_seeing_sent(transaction);
    /* A timestamp that is given out must not be one that a crash could give another meaning (invariant 1). */
    if (transaction->newest_seen < transaction->view.commit)
        transaction->newest_seen = transaction->view.commit;
    return transaction;
}

static void run_inner(void *data)
{
    const struct inner_run *run = data;

    run->body(run->data);
}

static void end_inner(void *data)
{
    struct transaction *inner = ((const struct inner_run *)data)->inner;

    transaction_use(inner->root);
    inner->root->has_read |= inner->has_read;
    records_discard(inner);
    transaction_free(inner);
}

void past_run(struct transaction *transaction, uint64_t view, gem_callback *body, void *data)
{
    int level = gem_transaction_level();

    if (level == GEM_LEVEL_LIMIT)
        gem_raise(GEM_LIMIT_ERROR, "transactions can be nested to %d levels", GEM_LEVEL_LIMIT);

    struct transaction *inner = transaction_new(transaction->session);
    view_look_back(&inner->view, &transaction->view, view);
    inner->root = transaction;
    inner->levels_around = level;
    inner->standing = transaction->standing;
    inner->isolation = transaction->isolation;
    inner->space = transaction->space;
    inner->holdings = transaction->holdings;
    transaction_use(inner);
    gem_ensure(run_inner, end_inner, &(struct inner_run){inner, body, data});
}

int64_t gem_timestamp(void)
{
    const struct transaction *transaction = transaction_current();

    if (transaction->levels_around > 0)
        return timestamp_of_view(transaction->view.commit);
    return timestamp_of_view(past_transaction("gem_timestamp")->view.commit);
}

/* Returns the oldest view that is retained. */
static uint64_t ask_retained(struct transaction *transaction, int64_t time_ms, uint64_t *view_then)
{
    write_signed(view_begin_question(&transaction->view, MESSAGE_RETAINED), time_ms);

    struct reader answer = view_ask(&transaction->view, MESSAGE_RETAINED);
    *view_then = read_varint(&answer);
    return read_varint(&answer);
}

int64_t gem_timestamp_of_time(int64_t time_ms)
{
    struct transaction *transaction = past_transaction("gem_timestamp_of_time");
    uint64_t view;

    ask_retained(transaction, time_ms, &view);
    return view == UNPINNED
               ? 0
               : timestamp_of_view(view < transaction->view.commit ? view : transaction->view.commit);
}

struct look {
    struct transaction *transaction;
    int64_t timestamp;
    gem_callback *body;
    void *data;
};

static void look_only(void *data)
{
    const struct look *look = data;

    look->body(look->data);
    gem_use(look->transaction->session);
    if (commit_has_writes(transaction_current()))
        gem_raise(GEM_USAGE_ERROR,
                  "the view of gem_as_of is read-only: the changes made in it are discarded");
}

/* A plain session pins the view before it asks, so that it lasts. A request's may go meanwhile, which raises.
 */
static void look_back(void *data)
{
    const struct look *look = data;
    struct transaction *transaction = look->transaction;
    uint64_t view = view_of_timestamp(look->timestamp);
    uint64_t unused;

    if (look->timestamp <= 0 || view > transaction->view.commit)
        gem_raise(GEM_RANGE_ERROR, "%" PRId64 " is not a timestamp up to this view's", look->timestamp);
    if (!transaction->session->link->pipelined)
        plain_keep_pinned(transaction->session, view);
    if (view < transaction->view.commit && view < ask_retained(transaction, 0, &unused))
        gem_raise(GEM_RANGE_ERROR, "timestamp %" PRId64 " is not retained: see retention and retention-limit",
                  look->timestamp);
    past_run(transaction, view, look_only, data);
}

static void unpin(void *data)
{
    struct transaction *transaction = ((const struct look *)data)->transaction;

    if (!transaction->session->link->pipelined)
        plain_keep_pinned(transaction->session, UNPINNED);
}

void gem_as_of(int64_t timestamp, gem_callback *body, void *data)
{
    if (body == NULL)
        gem_raise(GEM_USAGE_ERROR, "gem_as_of was given NULL");
    gem_ensure(look_back, unpin, &(struct look){past_transaction("gem_as_of"), timestamp, body, data});
}
