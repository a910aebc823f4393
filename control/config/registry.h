/*
 * The servers that are registered in a home. A function that returns false or NULL has recorded a failure().
 */
#ifndef CONTROL_CONFIG_REGISTRY_H
#define CONTROL_CONFIG_REGISTRY_H

#include <jansson.h>

#include "control/config/conf.h"

#define MAINTENANCE_GEM "maintenance"

/* The server behind `gempool console`. Reports leave it out. */
#define CONSOLE_SERVER "gempool-console"

struct server {
    const char *name;
    const struct conf *conf;
    json_t *settings; /* as settings_read() gives them, with "app" absolute and "application" filled in */
    char **gems;      /* its ports or its resources, then NULL */
    char **all_gems;  /* the same, and the maintenance gem if it has one */
    bool has_ports;
};

/* Whether a gem is known by a port, and not by a resource name. */
bool names_a_port(const char *gem);

/* The registered names in order, then NULL. */
char **registry_names(TALLOC_CTX *owner, const char *home);

/* Checks that the name is registered, without reading its file. */
bool registry_has(const char *home, const char *name);

struct server *registry_load(TALLOC_CTX *owner, const char *home, const char *name);

/* Checks that the server has this port or resource. */
bool server_has(const struct server *server, const char *port);

/* Whether a server has the port, counting only those whose files can be read. */
bool registry_has_port(const char *home, int port);

/* The absolute path of a server's application, even if another of its settings is wrong; or NULL. */
char *registry_app(TALLOC_CTX *owner, const char *home, const char *name);

/*
 * Refuses changes that set app to a file with the same name as another application's, from another folder.
 * The two would get the same application name, and so share their data by accident.
 */
bool registry_check_namesakes(TALLOC_CTX *owner, const char *home, const char *name, const json_t *changes);

/* Creates or updates a server. changes maps each key to a checked value, or to null to remove it. */
struct server *registry_update(TALLOC_CTX *owner, const char *home, const char *name, json_t *changes);

bool registry_remove(const char *home, const char *name);

/* The settings of the stone. */
json_t *registry_stone(TALLOC_CTX *owner, const char *home);

#endif
