/* A thread that does something once a second. */
#ifndef DB_STORE_TICKER_H
#define DB_STORE_TICKER_H

#include <talloc.h>

struct ticker;

/* Freeing it waits for a tick that is under way. */
struct ticker *ticker_new(TALLOC_CTX *owner, void (*tick)(void *data), void *data);

/* Has the next tick come at once. */
void ticker_hurry(struct ticker *ticker);

#endif
