/* Runs a function as one transaction of a plain session. */
#include "fcgi-worker/faults/transact.h"

#include <gempool/service.h>
#include <inttypes.h>
#include <stdio.h>

#include "db/core/value.h"
#include "db/core/wait.h"
#include "db/transaction/transaction.h"
#include "fcgi-worker/faults/handlers.h"
#include "fcgi-worker/log/report.h"

enum {
    CONFLICTS_LISTED = 4,
    UNWRITABLE_PAUSE_MS = 1000
};

struct transact {
    const char *function;
    gem_callback *body;
    gem_protect_options options; /* without on_conflict, a failed commit raises */
    gem_session *session;        /* NULL unless it is to be aborted */
    bool committed;
};

static _Thread_local struct sharing {
    gem_callback *enter;
    gem_callback *leave;
    void *data;
} sharing;

static _Thread_local bool transacting;
PER_STACK(transacting)

void transact_share(gem_callback *enter, gem_callback *leave, void *data)
{
    sharing = (struct sharing){enter, leave, data};
}

static _Noreturn void raise_conflict(void)
{
    char list[512] = "";
    size_t count = gem_conflict_count();

    if (gem_commit_result() == GEM_RESULT_VETOED)
        gem_raise(GEM_COMMIT_CONFLICT, "a before-commit hook vetoed the commit");
    for (size_t i = 0, size = 0; i < count && i < CONFLICTS_LISTED && size < sizeof list; i++) {
        const char *class_name = gem_conflict_class_at(i);
        size +=
            (size_t)snprintf(list + size, sizeof list - size, "%s %s on %.64s %" PRIu64, i == 0 ? ":" : ",",
                             gem_conflict_name(gem_conflict_kind_at(i)),
                             class_name[0] != '\0' ? class_name : "object", id_of(gem_conflict_object_at(i)));
    }
    gem_raise_hint(GEM_COMMIT_CONFLICT, "run the transaction again", "the commit met %zu conflict%s%s", count,
                   count == 1 ? "" : "s", list);
}

static void count_conflict(void)
{
    char where[WHERE_SIZE];

    handlers_describe(where, sizeof where);
    report_rerun(where, id_of(gem_conflict_object_at(0)));
}

static void run_and_commit(void *data)
{
    struct transact *transaction = data;

    transaction->session = session_plain(transaction->function);
    if (gem_transaction_level() <= 0 && commit_has_writes(transaction_current()))
        gem_raise_hint(GEM_USAGE_ERROR, "make them inside it",
                       "%s found changes that were made outside any transaction, and cannot keep them",
                       transaction->function);
    if (gem_transaction_level() <= 0)
        gem_begin();
    transaction->body(transaction->options.data);
    gem_use(transaction->session);
    transaction->committed = gem_commit_all();
    if (!transaction->committed && gem_conflict_count() > 0)
        count_conflict();
    if (transaction->committed)
        transaction->session = NULL;
    else if (transaction->options.on_conflict != NULL)
        transaction->options.on_conflict(transaction->options.data);
    else
        raise_conflict();
}

static void abort_all(void *data)
{
    gem_use(data);
    gem_abort_all();
}

static void abort_unless_committed(void *data)
{
    const struct transact *transaction = data;

    /* Without a stone, aborting drops the writes and then raises. That must not hide the first exception. */
    if (transaction->session != NULL)
        gem_guard(abort_all, NULL, transaction->session);
}

static void run_whole(void *data)
{
    gem_ensure(run_and_commit, abort_unless_committed, data);
}

static void leave(void *data)
{
    (void)data;
    transacting = false;
    if (sharing.leave != NULL)
        sharing.leave(sharing.data);
}

static void refuse_reentry(const char *function)
{
    if (transacting)
        gem_raise(GEM_USAGE_ERROR, "%s cannot be called inside another such transaction", function);
}

static void run_once(void *data)
{
    if (sharing.enter != NULL)
        sharing.enter(sharing.data);
    transacting = true;
    gem_ensure(run_whole, leave, data);
}

gem_handling transact_on_view_lost(const gem_exception *exception, void *data)
{
    (void)data;
    return gem_exception_is(exception, GEM_VIEW_LOST) ? GEM_UNWIND : GEM_PASS;
}

static gem_handling on_setback(const gem_exception *exception, void *data)
{
    if (gem_exception_is(exception, GEM_UNWRITABLE) && !gem_stopping())
        return GEM_UNWIND;
    return transact_on_view_lost(exception, data);
}

void transact_through_setbacks(gem_callback *body, transact_setback *let_go, void *data)
{
    for (const gem_exception *setback; (setback = gem_guard(body, on_setback, data)) != NULL;) {
        bool unwritable = gem_exception_is(setback, GEM_UNWRITABLE);
        let_go(data, unwritable);
        if (unwritable)
            gem_pause(UNWRITABLE_PAUSE_MS);
    }
}

static void forget_session(void *data, bool unwritable)
{
    (void)unwritable;
    ((struct transact *)data)->session = NULL;
}

static void run_exclusively(void *data)
{
    struct transact *transaction = data;

    if (transaction->body == NULL)
        gem_raise(GEM_USAGE_ERROR, "%s was given NULL", transaction->function);
    refuse_reentry(transaction->function);
    if (sharing.enter == NULL) {
        run_once(transaction);
        return;
    }
    /* Raising would fail the task's attempt, and its next would repeat the forked step's outside effects. */
    transact_through_setbacks(run_once, forget_session, transaction);
}

static void ignore(void *data)
{
    (void)data;
}

bool gem_transact_or(gem_callback *body, gem_callback *on_conflict, void *data)
{
    struct transact transaction = {
        .function = "gem_transact",
        .body = body,
        .options = {.data = data, .on_conflict = on_conflict != NULL ? on_conflict : ignore}};

    run_exclusively(&transaction);
    return transaction.committed;
}

void gem_transact(gem_callback *body, void *data)
{
    run_exclusively(&(struct transact){.function = "gem_transact", .body = body, .options.data = data});
}

static void before_unwind(const gem_exception *exception, void *data)
{
    const gem_protect_options *options = &((const struct transact *)data)->options;

    if (options->before_unwind != NULL)
        options->before_unwind(exception, options->data);
}

static void ensure(void *data)
{
    const gem_protect_options *options = &((const struct transact *)data)->options;

    if (options->ensure != NULL)
        options->ensure(options->data);
}

const gem_exception *gem_protect_transaction_with(gem_callback *body, const gem_protect_options *options,
                                                  size_t size)
{
    struct transact transaction = {.function = "gem_protect_transaction",
                                   .body = body,
                                   .options = handlers_read_options(body, options, size)};

    refuse_reentry(transaction.function);
    /* A shared session is another thread's to look at, and is left outside a transaction anyway. */
    if (sharing.enter == NULL && session_plain(transaction.function)->mode != GEM_AUTOMATIC &&
        gem_transaction_level() > 0)
        gem_raise_hint(GEM_USAGE_ERROR, "commit or abort first", "%s was called inside a transaction",
                       transaction.function);
    return gem_protect(run_exclusively, &transaction, .exceptions = transaction.options.exceptions,
                       .before_unwind = before_unwind, .ensure = ensure);
}
