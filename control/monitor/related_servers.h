/* Checks a running server against the other servers of its application. */
#ifndef CONTROL_MONITOR_RELATED_SERVERS_H
#define CONTROL_MONITOR_RELATED_SERVERS_H

#include "control/config/registry.h"

/*
 * A warning if the server's gems declare tasks and no server of the application has a resource to run them
 * on; otherwise NULL. It is always NULL in a cluster, where that server may be in another home.
 */
const char *related_servers_lack_task_gem(TALLOC_CTX *owner, const char *home, const struct server *server);

/*
 * Whether no code declares a kind of task. It asks the application's running task gems or, if it has no task
 * server, its other gems. True if the application has no server at all. False if it cannot be known, as in a
 * member of a cluster that runs none of the application's tasks.
 */
bool related_servers_lack_kind(TALLOC_CTX *owner, const char *home, const char *application,
                               const char *kind);

/*
 * A warning if other servers have the same application file, and gems that started before it last changed;
 * otherwise NULL.
 */
const char *related_servers_left_behind(TALLOC_CTX *owner, const char *home, const struct server *server);

#endif
