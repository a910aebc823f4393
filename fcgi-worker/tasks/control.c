/* Starts, stops and restarts servers, by running the gempool command. */
#include <gempool/server.h>
#include <stdio.h>
#include <string.h>

#include "db/core/exception.h"
#include "db/core/home.h"
#include "db/core/log.h"
#include "db/session/command.h"
#include "fcgi-worker/app/app.h"

static bool includes_this_gem(const char *home, const char *name, const char *port)
{
    const struct launch *own = app_loaded() != NULL ? app_loaded()->launch : NULL;

    return own != NULL && same_file(home, own->home) && (name == NULL || strcmp(name, own->name) == 0) &&
           (port == NULL || strcmp(port, own->port) == 0);
}

static void control(const char *verb, const char *home, const char *name, const char *port)
{
    if (name == NULL && port != NULL)
        gem_raise(GEM_USAGE_ERROR, "gem_%s_server was given a port without a server's name", verb);

    TALLOC_CTX *temporary = must(talloc_new(NULL));
    char complaint[sizeof(((gem_exception *)NULL)->message)];
    char *error = NULL;
    const char *path = home_locate(
        temporary, home == NULL && app_loaded() != NULL ? app_loaded()->launch->home : home, &error);
    bool own = path != NULL && strcmp(verb, "start") != 0 && includes_this_gem(path, name, port);
    bool done = path != NULL && !own &&
                command_run(temporary, path, (const char *[]){verb, "--", name, port, NULL}, &error);

    snprintf(complaint, sizeof complaint, "%s", done || own ? "" : error);
    talloc_free(temporary);
    if (own)
        gem_raise_hint(GEM_USAGE_ERROR, "do it from a gem of another server, or a plain program",
                       "a gem cannot %s itself", verb);
    if (!done)
        gem_raise(GEM_ERROR, "cannot %s %s: %s", verb, name != NULL ? name : "the servers", complaint);
}

void gem_start_server(const char *home, const char *name, const char *port)
{
    control("start", home, name, port);
}

void gem_stop_server(const char *home, const char *name, const char *port)
{
    control("stop", home, name, port);
}

void gem_restart_server(const char *home, const char *name, const char *port)
{
    control("restart", home, name, port);
}
