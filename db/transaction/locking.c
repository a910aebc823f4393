/* Takes locks for a transaction. A lock is dirty if its object has changed since the transaction's view. */
#include "db/transaction/transaction.h"

/* Within gem_as_of or gem_within, it is still the transaction around them that will commit. */
static struct lock_basis basis_of(const struct transaction *transaction)
{
    const struct transaction *root = transaction->root;

    return transaction_is_viewless(root) ? NO_BASIS
                                         : (struct lock_basis){root->view.commit, root->sent.through};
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

static void take_answer(struct transaction *transaction, uint64_t id, gem_lock_kind kind,
                        struct lock_outcome outcome)
{
    gem_session *session = transaction->session;
    struct holdings *holdings = transaction->holdings;

    if (outcome.answer == LOCK_GRANTED || outcome.answer == LOCK_DIRTY)
        holdings_note(holdings, id, kind);
    /* A request is run again on a newer view, so none of its locks stays dirty. */
    if (session->link->pipelined)
        return;
    if (outcome.answer == LOCK_DIRTY) {
        struct held_lock *holding = keymap_find(&holdings->held, key_of(id));
        holding->clean_from = holdings->clean_from = transaction->root->view.commit + 1;
    }
    /* The last holder's commit may not be durable yet, and the next view has to include it. */
    if (outcome.answer == LOCK_DIRTY || transaction_is_viewless(transaction))
        session->must_see = outcome.newest;
}

void locks_ask(struct transaction *transaction, const uint64_t *ids, size_t count, gem_lock_kind kind,
               uint8_t *answers)
{
    gem_session *session = transaction->session;
    struct reader answer;

    if (transaction_is_lost(transaction) || !link_up(session->link))
        session_lost(session);

    struct buffer *question =
        begin_lock_question(session, MESSAGE_LOCK, transaction->holdings, basis_of(transaction), kind);
    for (size_t i = 0; i < count; i++)
        write_varint(question, ids[i]);
    channel_end(session->link->channel);
    if (!link_ask(session->link, MESSAGE_LOCK, &answer)) {
        locks_withdraw(session, transaction->holdings, ids, count);
        session_lost(session);
    }

    uint64_t newest = read_varint(&answer);
    for (size_t i = 0; i < count; i++) {
        answers[i] = read_byte(&answer);
        take_answer(transaction, ids[i], kind, (struct lock_outcome){answers[i], newest});
    }
}

enum lock_answer locks_await(struct transaction *transaction, struct lock_wish wish)
{
    struct lock_outcome outcome;

    if (transaction_is_lost(transaction) ||
        !locks_wait(transaction->session, transaction->holdings, basis_of(transaction), wish, &outcome))
        session_lost(transaction->session);
    take_answer(transaction, wish.id, wish.kind, outcome);
    return outcome.answer;
}
