/* How the command and the supervisor pass a cause up to the user. Both have one thread. */
#ifndef CONTROL_BASE_FAILURE_H
#define CONTROL_BASE_FAILURE_H

#include <stdbool.h>

/* Records why something failed. The arguments may include failure() itself. */
void failure_set(const char *format, ...) __attribute__((format(printf, 1, 2)));

/* The last cause recorded, as valid UTF-8. */
const char *failure(void);

/* Records a cause and gives false: `return FAIL(...)`. */
#define FAIL(...) (failure_set(__VA_ARGS__), false)

#endif
