/*
 * Password hashing: Argon2id from libsodium, with 64 MiB and two passes.
 *
 * In a request these calls wait: another thread does the work while the gem runs other handlers, which may
 * change the application's static storage. A handler that asks more than GEM_PASSWORDS_PER_REQUEST different
 * questions raises LimitError. If it is run again, it gets the same answers at once.
 * With GEM_PASSWORDS_WAITING requests already in the gem's queue, it is answered 503.
 *
 * Wrong passwords in requests are counted, by address and by account. Past a limit, gem_verify_password waits
 * for a turn, or does not return and the request is answered 429: see the setting password-guesses.
 *
 * Anywhere else, such as in a task or a plain program, the calling thread does the work.
 */
#ifndef GEMPOOL_PASSWORD_H
#define GEMPOOL_PASSWORD_H

#include <stdbool.h>

#define GEM_PASSWORDS_PER_REQUEST 8
#define GEM_PASSWORDS_WAITING 64

/* Text to store, which includes its salt and costs. It is in temporary object space. */
const char *gem_hash_password(const char *password);

/* Whether the hash is of this password. For an unknown user, pass a NULL hash: false takes just as long. */
bool gem_verify_password(const char *hash, const char *password);

#endif
