/* The log loader: moves spooled entries into the repository, and keeps the log within its bounds. */
#ifndef CONTROL_LOG_LOADER_H
#define CONTROL_LOG_LOADER_H

#include "control/base/command.h"

/* Logs in, in transactionless mode, and runs body. An exception that it raises becomes the failure(). */
enum status log_loader_session(struct invocation *invocation, bool starts_stone,
                               bool (*body)(struct invocation *invocation, void *data), void *data);

/* Loads what the spool holds now, in the current session. False with a failure(). */
bool log_loader_run(TALLOC_CTX *owner, const char *home);

#endif
