/* What is amiss between a running server and the others of its application. Each gives a sentence, or NULL.
 */
#ifndef CONTROL_SIBLINGS_H
#define CONTROL_SIBLINGS_H

#include "control/registry.h"

/*
 * Its gems have declared kinds of task, and no server of the application has a resource to run them on. Never
 * in a cluster, where that server may be another home's.
 */
const char *siblings_lack_task_gem(TALLOC_CTX *owner, const char *home, const struct server *server);

/* Others have the same application file, and gems that started before it last changed. */
const char *siblings_left_behind(TALLOC_CTX *owner, const char *home, const struct server *server);

#endif
