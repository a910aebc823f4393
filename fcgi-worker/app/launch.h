/*
 * What a gem is told when it is started: a JSON object from the gempool command, with every setting checked.
 */
#ifndef FCGI_WORKER_APP_LAUNCH_H
#define FCGI_WORKER_APP_LAUNCH_H

#include <gempool/session.h>
#include <jansson.h>
#include <talloc.h>

struct launch {
    const char *home;
    const char *name;
    const char *port;   /* or resource name */
    const char *module; /* a private copy */
    const char *source; /* what it is a copy of */
    int supervised;
    int clustered;
    int guest;   /* the console, which reads any home and leaves no trace in it */
    int follows; /* an earlier gem of the same start or restart has served */
    json_t *app_settings;

    const char *application;
    const char *prefix;
    gem_isolation isolation;
    int shared_memory;
    json_int_t request_timeout_ms;
    json_int_t body_limit;
    json_int_t max_connections;
    json_int_t cache_size;
    json_int_t temp_space;
    json_int_t temp_space_threshold;

    json_t *settings;
    json_t *document;
};

/* Any setting, by name. Durations are in milliseconds. One that is not there gives 0, false or "". */
int64_t launch_number(const struct launch *launch, const char *name);
bool launch_switch(const struct launch *launch, const char *name);
const char *launch_text(const struct launch *launch, const char *name);

/* Reads and closes the descriptor. Returns NULL with a message in *error. */
struct launch *launch_read(TALLOC_CTX *owner, int fd, char **error);

#endif
