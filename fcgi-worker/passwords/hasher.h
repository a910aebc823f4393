/* A thread that hashes and verifies passwords, so that its gem need not wait. */
#ifndef FCGI_WORKER_PASSWORDS_HASHER_H
#define FCGI_WORKER_PASSWORDS_HASHER_H

#include <sys/queue.h>

#include "db/core/loop.h"
#include "fcgi-worker/http/crypto.h"

enum hashing_result {
    HASHING_DONE,
    HASHING_LATE, /* its deadline passed in the queue */
    HASHING_HELD, /* its own run chose not to do it yet */
    HASHING_NO_MEMORY
};

/* A talloc chunk, from which its strings hang. */
struct hashing {
    const char *password;
    const char *against;                  /* the hash to verify, or NULL to make one */
    int64_t deadline;                     /* by clock_ms */
    bool is_check;                        /* though it may have no hash to verify */
    struct guess *guess;                  /* or NULL, if it is not counted as one */
    void (*run)(struct hashing *hashing); /* in place of hashing_run, or NULL */
    void (*done)(struct hashing *hashing);
    void *data;

    enum hashing_result result;
    char hash[crypto_pwhash_STRBYTES];
    bool matches;

    STAILQ_ENTRY(hashing) link;
};

/* Does the work in this thread. */
void hashing_run(struct hashing *hashing);

struct hasher;

/* NULL if no thread can be started. Freeing it waits for the hashing in progress, and drops the rest. */
struct hasher *hasher_new(TALLOC_CTX *owner, struct loop *loop);

/* Owns the hashing until the loop calls its done. False, if GEM_PASSWORDS_WAITING are there already. */
bool hasher_add(struct hasher *hasher, struct hashing *hashing);

#endif
