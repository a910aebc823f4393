/* Tasks that wait for a kind which no code declares, and so would never run. */
#ifndef CONTROL_MONITOR_UNDECLARED_TASKS_H
#define CONTROL_MONITOR_UNDECLARED_TASKS_H

#include <jansson.h>
#include <talloc.h>

/*
 * An array with a sentence for each such kind, of a server's application or with NULL of any. It starts no
 * stone, and is empty if none answers.
 */
json_t *undeclared_tasks_find(TALLOC_CTX *owner, const char *home, const char *server);

/* Prints those sentences as warnings. */
void undeclared_tasks_warn(const char *home, const char *server);

#endif
