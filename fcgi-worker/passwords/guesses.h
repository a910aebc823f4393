/* Decides whether a request may have a password checked now, from the checks that have failed lately. */
#ifndef FCGI_WORKER_PASSWORDS_GUESSES_H
#define FCGI_WORKER_PASSWORDS_GUESSES_H

#include "fcgi-worker/web/request_context.h"

/* One check: who asks, and about which account. */
struct guess;

/*
 * hash is NULL for an unknown account. A repeat is a password that the request has already tried against
 * another hash: it counts for this account too, but not again for the address. Gives NULL if the setting
 * password-guesses is 0.
 */
struct guess *guess_new(TALLOC_CTX *owner, const struct request_context *context, const char *hash,
                        const char *password, bool is_repeat);

struct admission {
    bool refused;
    int64_t wait_ms; /* until the client may try again; or, unless it is refused, until this is to be asked
                        again */
};

/* It may go ahead if that gives no wait. A wait for its turn is at most patience_ms. */
struct admission guess_admit(struct guess *guess, int64_t patience_ms);

/* The hasher's thread calls these, just before and after the work. If it may not run, admit it again. */
bool guess_may_run(const struct guess *guess);
void guess_record(struct guess *guess, bool right);

/*
 * A failure is provisional, and others wait for it rather than being refused, until one of these is called
 * or the guess is freed. The first takes it back, as its password has matched another hash.
 */
void guess_forgive(struct guess *guess);
void guess_close(struct guess *guess);

/* After a right one: gives the browser the cookie by which it is known at its next login. */
void guess_reward(const struct guess *guess, const struct request_context *context, const char *hash);

#endif
