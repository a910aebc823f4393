/* Compares the queues in the repository, which docs/storage.md describes, with what the gems declare. */
#include "control/monitor/undeclared_tasks.h"

#include <gempool.h>
#include <inttypes.h>
#include <stdio.h>

#include "control/base/text.h"
#include "control/config/registry.h"
#include "control/monitor/related_servers.h"
#include "db/core/log.h"
#include "db/objects/system_objects.h"
#include "db/transaction/transaction.h"

enum {
    PATIENCE_MS = 2000
};

struct search {
    gem_session *session;
    const char *application; /* or NULL for all */
    json_t *sentences;
};

static void check_queues(const struct search *search, const char *application, gem_object *queues)
{
    for (gem_cursor *each = gem_scan(queues); gem_next(each);) {
        const char *kind = gem_as_string(gem_cursor_key(each));
        gem_object *queue = gem_as_object(gem_cursor_value(each));
        int64_t count =
            gem_size(gem_get_object(queue, "queued")) + gem_size(gem_get_object(queue, "running"));

        if (count > 0 &&
            related_servers_lack_kind(search->session, search->session->link->home, application, kind))
            json_array_append_new(
                search->sentences,
                json_sprintf("%s has %" PRId64
                             " task%s of the kind \"%s\", which no code that runs its tasks "
                             "declares: declare the kind and restart, or cancel each with gem.cancel_task",
                             application, count, count == 1 ? "" : "s", kind));
    }
}

static void check_applications(void *data)
{
    const struct search *search = data;

    gem_begin();
    for (gem_cursor *each = gem_scan(all_system_objects()); gem_next(each);) {
        const char *application = gem_as_string(gem_cursor_key(each));
        gem_object *queues = system_object(application, "task queues", NULL);

        if (queues != NULL && (search->application == NULL || text_equal(application, search->application)))
            check_queues(search, application, queues);
    }
}

json_t *undeclared_tasks_find(TALLOC_CTX *owner, const char *home, const char *server)
{
    const struct server *named = server != NULL ? registry_load(owner, home, server) : NULL;
    struct search search = {.application = named != NULL ? json_text(named->settings, "application") : NULL,
                            .sentences = json_owned(owner, json_array())};

    if (server != NULL && named == NULL)
        return search.sentences;
    search.session = session_new(owner, home, "task check");
    search.session->link->timeout_ms = PATIENCE_MS;

    /* A stone that fails meanwhile is a problem that the rest of the report names. */
    gem_session *before = gem_use(search.session);
    if (session_login(search.session))
        gem_guard(check_applications, NULL, &search);
    gem_logout(search.session);
    gem_use(before);
    return search.sentences;
}

void undeclared_tasks_warn(const char *home, const char *server)
{
    TALLOC_CTX *owner = must(talloc_new(NULL));
    const json_t *sentences = undeclared_tasks_find(owner, home, server);

    fflush(stdout);
    for (size_t i = 0; i < json_array_size(sentences); i++)
        fprintf(stderr, "gempool: warning: %s\n", json_string_value(json_array_get(sentences, i)));
    talloc_free(owner);
}
