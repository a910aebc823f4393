/* The keeper: moves spooled entries into the repository, and keeps the log within its bounds. */
#ifndef CONTROL_LOG_WRITER_H
#define CONTROL_LOG_WRITER_H

#include "control/base/command.h"

/* Logs in, in transactionless mode, and runs body. An exception that it raises becomes the failure(). */
enum status keeper_session(struct invocation *invocation, bool starts_stone,
                           bool (*body)(struct invocation *invocation, void *data), void *data);

/* Does the keeper's work once, in the current session. False with a failure(). */
bool keeper_run(TALLOC_CTX *owner, const char *home);

#endif
