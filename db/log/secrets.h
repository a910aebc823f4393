/* What must stay out of the logs. Nothing here allocates or takes a lock. */
#ifndef DB_LOG_SECRETS_H
#define DB_LOG_SECRETS_H

#include <stdbool.h>

#include "db/core/buffer.h"

#define MASK "[masked]"

enum {
    SECRET_COUNT_LIMIT = 1024,
    SHORTEST_SECRET = 4, /* a shorter one is masked only where it is the whole of a text */
    REVEALING_SIZE = 6,  /* this much of a longer one's start is masked too, at the end of a text */
    LONG_PART = 24,      /* and this much anywhere, as a format such as %.64s leaves it */
    CREDENTIAL_LIMIT = 8,
    PUBLIC_SIZE = 2048,
    SECRET_COPIES_SIZE = 16 << 10,
    SECRET_EFFORT_LIMIT =
        32 << 20 /* bytes compared for one entry: a client chooses secrets and texts alike */
};

/* The most sensitive thing that the running request carries. It decides what is redacted (redaction.h). */
enum sensitivity {
    CARRIES_NO_CREDENTIAL,
    CARRIES_CREDENTIAL, /* such as an API token: saved variables are redacted */
    CARRIES_PASSWORD    /* and so is every text that the application has made */
};

struct secrets {
    size_t count;
    size_t copied;
    size_t effort;
    struct slice items[SECRET_COUNT_LIMIT];
    uint8_t copies[SECRET_COPIES_SIZE];

    enum sensitivity sensitivity;
    size_t credential_count;
    struct slice credentials[CREDENTIAL_LIMIT];
    size_t public_size;
    uint8_t public[PUBLIC_SIZE]; /* parts of the request that an entry shows anyway, with spaces between */
};

void secrets_clear(struct secrets *secrets);

/* The first borrows the bytes. Past the limits, both do nothing. */
void secrets_add(struct secrets *secrets, const void *bytes, size_t size);
void secrets_add_copy(struct secrets *secrets, const void *bytes, size_t size);

/* Borrows the bytes, which may be none if it is not known where the credential is. */
void secrets_add_credential(struct secrets *secrets, enum sensitivity sensitivity, struct slice value);

/* Past the limit, it does nothing. */
void secrets_add_public(struct secrets *secrets, const char *text);

/*
 * What a field or header of this name carries. Cookies and CSRF tokens do not count as credentials here,
 * since most requests have them.
 */
enum sensitivity sensitivity_of_name(const char *name, size_t size);

/* Whether a field, header, slot or variable of this name is likely to hold a secret. */
bool is_secret_name(const char *name, size_t size);

/* Copies text into room, with MASK for each secret. Returns false if it had to be cut. It adds a NUL. */
bool secrets_mask(struct secrets *secrets, struct slice text, char *room, size_t room_size);

#endif
