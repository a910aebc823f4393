/* The time of day, as an application should ask for it. */
#ifndef GEMPOOL_CLOCK_H
#define GEMPOOL_CLOCK_H

#include <stdint.h>

/*
 * Milliseconds since 1970: the system's clock, or under the test kit (test.h) the one that the test sets.
 * Web sessions, idempotency keys, tasks and periodic jobs go by it too. It needs no session.
 */
int64_t gem_now_ms(void);

#endif
