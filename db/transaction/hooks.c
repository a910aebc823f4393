/* Before-commit hooks. */
#include "db/transaction/records.h"

struct hook {
    gem_commit_hook *run;
    void *data;
};

static struct hook *hooks_of(const gem_session *session, size_t *count)
{
    *count = session->hooks.size / sizeof(struct hook);
    return (struct hook *)session->hooks.data;
}

static gem_session *session_to_hook(void)
{
    struct transaction *transaction = transaction_current();

    if (transaction->root->in_hooks)
        gem_raise(GEM_USAGE_ERROR, "a before-commit hook cannot add or remove hooks");
    if (transaction->session->link->pipelined && transaction->standing != STANDING_NONE)
        gem_raise_hint(GEM_USAGE_ERROR, "do it in gem_app_init", "a request cannot add or remove hooks");
    return transaction->session;
}

void gem_add_commit_hook(gem_commit_hook *hook, void *data)
{
    if (hook == NULL)
        gem_raise(GEM_USAGE_ERROR, "gem_add_commit_hook was given NULL");
    buffer_add(&session_to_hook()->hooks, &(struct hook){hook, data}, sizeof(struct hook));
}

void gem_remove_commit_hook(gem_commit_hook *hook, void *data)
{
    gem_session *session = session_to_hook();
    size_t count;
    struct hook *hooks = hooks_of(session, &count);
    size_t kept = 0;

    for (size_t i = 0; i < count; i++) {
        if (hooks[i].run != hook || hooks[i].data != data)
            hooks[kept++] = hooks[i];
    }
    session->hooks.size = kept * sizeof *hooks;
}

static void merge_levels(struct transaction *transaction)
{
    while (transaction->writes->nested > 0)
        records_merge_level(transaction);
}

struct poll_of_hooks {
    struct transaction *transaction;
    bool agreed;
};

static void run_hooks(void *data)
{
    struct poll_of_hooks *poll = data;
    const gem_session *session = poll->transaction->session;

    /* While a hook waits, another request's after-commit action may change the list. */
    for (size_t i = 0; i < session->hooks.size / sizeof(struct hook) && poll->agreed; i++) {
        struct hook hook = ((const struct hook *)session->hooks.data)[i];
        poll->agreed = hook.run(hook.data);
        gem_use(poll->transaction->session);
        merge_levels(poll->transaction);
    }
}

static void leave_hooks(void *data)
{
    ((struct poll_of_hooks *)data)->transaction->in_hooks = false;
}

bool hooks_prepare_commit(struct transaction *transaction)
{
    struct poll_of_hooks poll = {transaction, true};

    merge_levels(transaction);
    if (transaction->session->hooks.size > 0 && commit_has_writes(transaction)) {
        transaction->in_hooks = true;
        gem_ensure(run_hooks, leave_hooks, &poll);
    }
    if (poll.agreed && transaction->move_parts != NULL)
        transaction->move_parts(transaction);
    return poll.agreed;
}
