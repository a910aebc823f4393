/* Before-commit hooks. */
#include "db/session/records.h"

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
    gem_session *session = session_current();

    if (session->in_hooks)
        gem_raise(GEM_USAGE_ERROR, "a before-commit hook cannot add or remove hooks");
    if (session->link->pipelined && session->standing != STANDING_NONE)
        gem_raise_hint(GEM_USAGE_ERROR, "do it in gem_app_init", "a request cannot add or remove hooks");
    return session;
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

static void merge_levels(gem_session *session)
{
    while (session->writes->nested > 0)
        records_merge_level(session);
}

struct poll_of_hooks {
    gem_session *session;
    bool agreed;
};

static void run_hooks(void *data)
{
    struct poll_of_hooks *poll = data;
    size_t count;
    const struct hook *hooks = hooks_of(poll->session, &count);

    for (size_t i = 0; i < count && poll->agreed; i++) {
        poll->agreed = hooks[i].run(hooks[i].data);
        gem_use(poll->session);
        merge_levels(poll->session);
    }
}

static void leave_hooks(void *data)
{
    ((struct poll_of_hooks *)data)->session->in_hooks = false;
}

bool hooks_prepare_commit(gem_session *session)
{
    struct poll_of_hooks poll = {session, true};

    merge_levels(session);
    if (session->hooks.size > 0 && commit_has_writes(session)) {
        session->in_hooks = true;
        gem_ensure(run_hooks, leave_hooks, &poll);
    }
    if (poll.agreed && session->move_parts != NULL)
        session->move_parts(session);
    return poll.agreed;
}
