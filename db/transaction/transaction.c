/* A transaction's life: making one, ending it, and keeping it for reuse. */
#include "db/core/exception.h"
#include "db/core/log.h"
#include "db/transaction/records.h"

enum {
    SPARE_LIMIT = 64
};

static int free_transaction(struct transaction *transaction)
{
    transaction_end(transaction, false);
    view_end(&transaction->view);
    transaction_forget(transaction);
    return 0;
}

/* With no space, it gets one of its own. */
static struct transaction *make(gem_session *session, struct space *space)
{
    struct transactions *all = session->transactions;
    struct transaction *transaction = must(talloc(all, struct transaction));

    *transaction = (struct transaction){.session = session,
                                        .serial = ++all->last_serial,
                                        .number = ++all->made,
                                        .root = transaction,
                                        .holdings = &session->holdings,
                                        .scratch.owner = transaction,
                                        .assertions.owner = transaction,
                                        .lent.owner = transaction,
                                        .conflicts.owner = transaction};
    view_init(&transaction->view, session);
    transaction->space = transaction->own_space =
        space != NULL ? space : space_new_beside(transaction, session->space);
    transaction->arena = transaction->relied.arena = transaction->empty_ranges.by_object.arena =
        arena_new(transaction);
    transaction->writes = writes_new(transaction, transaction->arena);
    read_set_init(&transaction->reads, transaction->arena, transaction->own_space);
    talloc_set_destructor(transaction, free_transaction);
    return transaction;
}

struct transaction *transaction_of(gem_session *session)
{
    if (session->transactions == NULL) {
        session->transactions = must(talloc_zero(session, struct transactions));
        session->transactions->own = session->transactions->innermost = make(session, session->space);
    }
    return session->transactions->own;
}

struct transaction *transaction_new(gem_session *session)
{
    transaction_of(session);

    struct transactions *all = session->transactions;
    struct transaction *transaction = all->spare;
    if (transaction == NULL)
        return make(session, NULL);
    all->spare = transaction->next_spare;
    all->spare_count--;
    return transaction;
}

void transaction_free(struct transaction *transaction)
{
    struct transactions *all = transaction->session->transactions;

    if (all->spare_count == SPARE_LIMIT) {
        talloc_free(transaction);
        return;
    }
    if (transaction->standing == STANDING_NONE) {
        space_reset(transaction->own_space);
    } else {
        transaction_end(transaction, false);
        view_release(&transaction->view);
    }
    transaction->root = transaction;
    transaction->retry = NULL;
    transaction->levels_around = 0;
    transaction->park = transaction->appends = 0;
    transaction->space = transaction->own_space;
    transaction->holdings = &transaction->session->holdings;
    transaction->next_spare = all->spare;
    all->spare = transaction;
    all->spare_count++;
}

void transaction_set_back(struct transaction *transaction, enum setback setback)
{
    transaction->root->setback = setback;
    escape(transaction->session);
}

static void end_loans(struct transaction *transaction, bool committed)
{
    if (space_interrupted(transaction->space))
        records_keep_lent(transaction);
    if (transaction->end_cursors != NULL)
        transaction->end_cursors(transaction, !committed);
    records_take_back(transaction, 0);
    buffer_clear(&transaction->lent);
}

/* What it drops stays in the arena until that is reset. */
static void forget_reads(struct transaction *transaction)
{
    transaction->standing = STANDING_NONE;
    sent_reader_close(&transaction->sent);
    read_set_init(&transaction->reads, transaction->arena, transaction->own_space);
    buffer_clear(&transaction->assertions);
    keymap_forget(&transaction->relied);
    keymap_forget(&transaction->empty_ranges.by_object);
    transaction->newest_seen = 0;
    transaction->has_read = transaction->reads_strongly = transaction->outlived_view = false;
    record_release(transaction->summed);
    transaction->summed = NULL;
    transaction->serial = ++transaction->session->transactions->last_serial;
}

void transaction_end(struct transaction *transaction, bool committed)
{
    if (transaction->root == transaction)
        end_loans(transaction, committed);
    forget_reads(transaction);
    writes_forget(transaction->writes);
    if (transaction->session->link->pipelined)
        transaction->instances = NULL;
    space_reset(transaction->own_space);
    arena_reset(transaction->arena);
}

void transaction_carry_over(struct transaction *transaction)
{
    end_loans(transaction, false);
    forget_reads(transaction);
    space_reset(transaction->space);
    records_keep_only_new(transaction);
    transaction->outlived_view = true;
}
