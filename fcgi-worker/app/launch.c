/* Reads the launch document. */
#include "fcgi-worker/app/launch.h"

#include <string.h>
#include <unistd.h>

#include "db/core/json_get.h"
#include "db/core/log.h"
#include "fcgi-worker/app/test_hooks.h"

struct source {
    int fd;
    off_t offset;
};

/* By pread, because other gems share the descriptor's offset. */
static size_t read_more(void *bytes, size_t size, void *data)
{
    struct source *source = data;
    ssize_t count = pread(source->fd, bytes, size, source->offset);

    if (count > 0)
        source->offset += count;
    return (size_t)count;
}

static int free_launch(struct launch *launch)
{
    json_decref(launch->document);
    return 0;
}

static bool unpack(struct launch *launch, json_error_t *problem)
{
    json_t *settings;
    const char *isolation;

    if (json_unpack_ex(launch->document, problem, 0, "{s:s,s:s,s:s,s:s,s:s,s:b,s:o,s:o}", "home",
                       &launch->home, "name", &launch->name, "port", &launch->port, "module", &launch->module,
                       "source", &launch->source, "supervised", &launch->supervised, "app",
                       &launch->app_settings, "settings", &settings) != 0 ||
        json_unpack_ex(launch->document, problem, 0, "{s?b,s?b,s?b}", "clustered", &launch->clustered,
                       "guest", &launch->guest, "follows", &launch->follows) != 0 ||
        json_unpack_ex(settings, problem, 0, "{s:s,s:s,s:s,s:b,s:I,s:I,s:I,s:I,s:I,s:I}", "application",
                       &launch->application, "prefix", &launch->prefix, "isolation", &isolation,
                       "shared-memory", &launch->shared_memory, "request-timeout",
                       &launch->request_timeout_ms, "body-limit", &launch->body_limit, "max-connections",
                       &launch->max_connections, "cache-size", &launch->cache_size, "temp-space",
                       &launch->temp_space, "temp-space-threshold", &launch->temp_space_threshold) != 0)
        return false;
    launch->settings = settings;
    launch->isolation = strcmp(isolation, "snapshot") == 0 ? GEM_SNAPSHOT : GEM_SERIALIZABLE;
    return true;
}

struct launch *launch_read(TALLOC_CTX *owner, int fd, char **error)
{
    struct launch *launch = must(talloc_zero(owner, struct launch));
    json_error_t problem;

    /* This is the gem's first use of jansson. */
    json_set_alloc_funcs(must_malloc, free);
    launch->document = json_load_callback(read_more, &(struct source){fd, 0}, 0, &problem);
    close(fd);
    talloc_set_destructor(launch, free_launch);
    if (launch->document != NULL && unpack(launch, &problem)) {
        test_hooks_start(launch->home);
        return launch;
    }
    *error = must(talloc_asprintf(owner,
                                  "the gem cannot read its settings (%s): after upgrading gempool, "
                                  "stop every server and start again",
                                  problem.text));
    return NULL;
}

int64_t launch_number(const struct launch *launch, const char *name)
{
    return json_number(launch->settings, name);
}

bool launch_switch(const struct launch *launch, const char *name)
{
    return json_flag(launch->settings, name);
}

const char *launch_text(const struct launch *launch, const char *name)
{
    return json_text_or_empty(launch->settings, name);
}
