/* What an entry keeps of a request. Both functions only read it, and are async-signal-safe. */
#ifndef FCGI_WORKER_LOG_REQUEST_H
#define FCGI_WORKER_LOG_REQUEST_H

#include <gempool/request.h>

#include "db/log/draft.h"

/* Its credentials and cookies, its password fields as sent and decoded, and what it has hashed or verified.
 */
void request_add_secrets(const gem_request *request, struct secrets *secrets);

/* Adds the member "request". */
void request_save(const gem_request *request, struct draft *draft);

/* Whether the route names a part of the path as it would a secret, as in /reset/:token. */
bool request_has_secret_path(const gem_request *request);

#endif
