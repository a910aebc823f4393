/* Runs the gempool command, which is how this library gets a process started. */
#ifndef DB_SESSION_COMMAND_H
#define DB_SESSION_COMMAND_H

#include <stdbool.h>
#include <talloc.h>

/* $GEMPOOL_COMMAND, else the command installed with this library, else the one on the PATH. */
const char *command_path(void);

/* Runs `gempool --home HOME WORDS...` and waits for it. On false, *error holds what it said. */
bool command_run(TALLOC_CTX *owner, const char *home, const char *const *words, char **error);

/* The same for the console. It returns the standard output, failure or not; *error is NULL on success. */
char *gempool_private_command_output(TALLOC_CTX *owner, const char *home, const char *const *words,
                                     char **error);

#endif
