/* For code that calls libsodium itself. */
#ifndef FCGI_WORKER_HTTP_CRYPTO_H
#define FCGI_WORKER_HTTP_CRYPTO_H

#include <gempool/crypto.h>
#include <sodium.h>

/* Starts libsodium, if nothing has yet. Any thread may call it. */
void crypto_start(void);

#endif
