/* Takes locks for a transaction. A lock is dirty if its object has changed since the transaction's view. */
#include "db/transaction/transaction.h"

/* Within gem_as_of or gem_within, it is still the transaction around them that will commit. */
static struct lock_asker asker_of(const struct transaction *transaction)
{
    const struct transaction *root = transaction->root;

    return (struct lock_asker){root->holdings->owner,
                               transaction_is_viewless(root) ? UNPINNED : root->view.commit,
                               root->sent.through};
}

struct held_lock *locks_next_dirty(struct transaction *transaction, struct held_lock *after)
{
    uint64_t view = transaction->view.commit;

    if (transaction->holdings->clean_from <= view)
        return NULL;

    struct held_lock *each = after != NULL ? keymap_next(after) : keymap_first(&transaction->holdings->held);
    while (each != NULL && each->clean_from <= view)
        each = keymap_next(each);
    return each;
}

static void take_answer(struct transaction *transaction, struct wait_outcome outcome)
{
    gem_session *session = transaction->session;
    struct holdings *holdings = transaction->holdings;

    if (outcome.answer == LOCK_GRANTED || outcome.answer == LOCK_DIRTY)
        holdings_note(holdings, outcome.id, outcome.kind);
    /* A request is run again instead, so none of its locks stays dirty. */
    if (session->link->pipelined)
        return;
    if (outcome.answer == LOCK_DIRTY) {
        struct held_lock *holding = keymap_find(&holdings->held, key_of(outcome.id));
        holding->clean_from = holdings->clean_from = transaction->root->view.commit + 1;
    }
    /* The last holder's commit may not be durable yet, and the next view has to include it. */
    if (outcome.answer == LOCK_DIRTY || transaction_is_viewless(transaction))
        session->must_see = outcome.newest;
}

void locks_ask(struct transaction *transaction, const uint64_t *ids, size_t count, gem_lock_kind kind,
               uint8_t *answers)
{
    struct buffer *question = view_begin_question(&transaction->view, MESSAGE_LOCK);

    write_lock_asker(question, asker_of(transaction), kind);
    for (size_t i = 0; i < count; i++)
        write_varint(question, ids[i]);

    struct reader answer = view_ask(&transaction->view, MESSAGE_LOCK);
    uint64_t newest = read_varint(&answer);
    for (size_t i = 0; i < count; i++) {
        answers[i] = read_byte(&answer);
        take_answer(transaction, (struct wait_outcome){0, ids[i], kind, newest, answers[i]});
    }
}

enum lock_answer locks_await(struct transaction *transaction, struct lock_wish wish)
{
    gem_session *session = transaction->session;
    struct message event;

    locks_queue_wait(session, asker_of(transaction), wish);
    if (!link_await_event(session->link) || !inbox_next(&session->link->events, &event))
        session_lost(session);

    struct wait_outcome outcome = locks_read_outcome(&event.fields);
    take_answer(transaction, outcome);
    return outcome.answer;
}
