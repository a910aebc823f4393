/* Which transaction the public functions work in; and logging in and out, which change that. */
#include <errno.h>
#include <stdio.h>

#include "db/core/home.h"
#include "db/core/log.h"
#include "db/core/wait.h"
#include "db/session/events.h"
#include "db/transaction/transaction.h"

static _Thread_local struct {
    struct transaction *current;
    struct transaction *in_gem; /* the one of a gem's many that this stack runs, or NULL */
} running;

PER_STACK(running)

gem_commit_hook *session_login_hook;

static struct transaction *transaction_for(gem_session *session)
{
    if (running.in_gem != NULL && running.in_gem->session == session)
        return running.in_gem;
    transaction_of(session);
    return session->transactions->innermost;
}

gem_session *gem_use(gem_session *session)
{
    gem_session *previous = running.current != NULL ? running.current->session : NULL;

    running.current = session != NULL ? transaction_for(session) : NULL;
    /* Forked work has a space but no session, and keeps it when it only asks which session is current. */
    if (session != NULL || previous != NULL)
        space_use(session != NULL ? running.current->space : NULL);
    return previous;
}

void transaction_use(struct transaction *transaction)
{
    /* A plain session may move to another thread, so it remembers for itself. */
    if (transaction->session->link->pipelined)
        running.in_gem = transaction;
    else
        transaction->session->transactions->innermost = transaction;
    running.current = transaction;
    space_use(transaction->space);
}

void transaction_forget(const struct transaction *transaction)
{
    if (running.in_gem == transaction)
        running.in_gem = NULL;
    if (running.current == transaction)
        gem_use(NULL);
}

gem_session *gem_login(const char *home)
{
    TALLOC_CTX *temporary = must(talloc_new(NULL));
    char reason[512];
    char *error;

    const char *path = home_locate(temporary, home, &error);
    if (path != NULL) {
        gem_session *session = session_new(temporary, path, program_invocation_short_name);
        session->link->starts_stone = true;
        if (session_login(session)) {
            talloc_steal(NULL, session);
            talloc_free(temporary);
            gem_use(session);
            if (session_login_hook != NULL)
                gem_add_commit_hook(session_login_hook, NULL);
            gem_begin();
            return session;
        }
        error = session->link->failure;
    }
    snprintf(reason, sizeof reason, "%s", error);
    talloc_free(temporary);
    gem_raise(GEM_REPOSITORY_ERROR, "cannot log in: %s", reason);
}

static bool is_in_a_call(gem_session *session)
{
    const struct transaction *own = transaction_of(session);

    return space_interrupted(own->space) || own->in_hooks || session->transactions->innermost != own ||
           events_dispatching(session);
}

void gem_logout(gem_session *session)
{
    if (session != NULL && session->link->pipelined)
        gem_raise(GEM_USAGE_ERROR, "a gem's own session cannot be logged out");
    if (session != NULL && is_in_a_call(session))
        gem_raise(GEM_USAGE_ERROR, "a session cannot be logged out in the middle of one of its own calls");
    talloc_free(session);
}

struct transaction *transaction_if_any(void)
{
    return running.current;
}

struct transaction *transaction_current(void)
{
    if (running.current == NULL)
        gem_raise_hint(GEM_USAGE_ERROR, "call gem_login first", "this thread has no current session");
    return running.current;
}

gem_session *session_current(void)
{
    return transaction_current()->session;
}

gem_session *session_plain(const char *function)
{
    gem_session *session = session_current();

    if (session->link->pipelined)
        gem_raise_hint(GEM_USAGE_ERROR, "return to commit, and call gem_refuse to abort",
                       "%s cannot be called in a request or a migration", function);
    return session;
}

static struct transaction *ready_for(size_t size)
{
    struct transaction *transaction = transaction_current();
    const struct link *link = transaction->session->link;

    if (transaction->standing == STANDING_NONE)
        gem_raise_hint(GEM_USAGE_ERROR, "in an application, use objects in a handler or a migration",
                       "there is no transaction to use objects in");
    if (!link->pipelined && (link->pin == NULL || link->backlog != 0 || atomic_load(&link->pin->attention)))
        dispatch_attend(transaction);
    space_expect(size);
    if (transaction_is_viewless(transaction) && !view_is_lost(&transaction->view) &&
        transaction_take_view(transaction))
        view_release(&transaction->view);
    if (view_is_lost(&transaction->view))
        session_lost(transaction->session);
    return transaction;
}

struct transaction *transaction_for_reading(void)
{
    return ready_for(0);
}

struct transaction *transaction_for_writing(size_t size)
{
    struct transaction *transaction = ready_for(size);

    if (transaction->standing == STANDING_REFUSED)
        gem_raise_hint(GEM_USAGE_ERROR, "call gem_abort", "this transaction's commit was refused");
    return transaction;
}
