/* What a reply leaves out unless its handler names it. */
#ifndef FCGI_WORKER_HTTP_WITHHELD_H
#define FCGI_WORKER_HTTP_WITHHELD_H

#include <gempool/value.h>

/* Whether the value is a password's hash: Argon2, as gempool makes them, or bcrypt, as imports bring. */
bool is_password_hash(gem_value value);

/*
 * Whether a stored field is named as a password, a secret or a token. It is narrower than the log's test of
 * names, since a field that is wrongly left out of a reply is a fault too.
 */
bool is_secret_field(gem_value name, gem_value value);

#endif
