/* What is amiss between a running server and the others of its application: a sentence, or NULL. */
#ifndef CONTROL_MONITOR_RELATED_SERVERS_H
#define CONTROL_MONITOR_RELATED_SERVERS_H

#include "control/config/registry.h"

/*
 * Its gems have declared kinds of task, and no server of the application has a resource to run them on. Never
 * in a cluster, where that server may be another home's.
 */
const char *siblings_lack_task_gem(TALLOC_CTX *owner, const char *home, const struct server *server);

/*
 * Whether the code that would run an application's tasks lacks a kind: that of its running task gems, or
 * without a server for those, that of its other gems. Also true if it has no server at all. False whenever it
 * cannot be known, as in a member of a cluster that runs none of the application's tasks.
 */
bool siblings_lack_kind(TALLOC_CTX *owner, const char *home, const char *application, const char *kind);

/* Others have the same application file, and gems that started before it last changed. */
const char *siblings_left_behind(TALLOC_CTX *owner, const char *home, const struct server *server);

#endif
