/* What must stay out of the logs. Nothing here allocates or takes a lock. */
#ifndef DB_LOG_SECRETS_H
#define DB_LOG_SECRETS_H

#include <stdbool.h>

#include "db/core/buffer.h"

#define MASK "[masked]"

enum {
    SECRET_COUNT_LIMIT = 1024,
    SHORTEST_SECRET = 4, /* a shorter one is masked only where it is the whole of a text */
    TELLING_PART = 6     /* this much of a longer one is masked too, where a text was cut */
};

/* It borrows the bytes. */
struct secrets {
    size_t count;
    struct slice items[SECRET_COUNT_LIMIT];
};

void secrets_add(struct secrets *secrets, const void *bytes, size_t size);

/* Whether a field, header, slot or variable of this name is likely to hold a secret. */
bool is_secret_name(const char *name, size_t size);

/* Copies text into room, with MASK for each secret. Returns false if it had to be cut. It adds a NUL. */
bool secrets_mask(const struct secrets *secrets, struct slice text, char *room, size_t room_size);

#endif
