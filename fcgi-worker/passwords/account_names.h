/* Finds what a login calls an account that does not exist, and so has no hash to be known by. */
#ifndef FCGI_WORKER_PASSWORDS_ACCOUNT_NAMES_H
#define FCGI_WORKER_PASSWORDS_ACCOUNT_NAMES_H

#include <gempool/request.h>

/*
 * One key for rates.h, within another, made of the user of Basic authentication and all the parameters with
 * names such as "user" and "email". If there are none, it is made of all the parameters but the secret ones.
 * Their order and case do not matter, and one that holds the password is left out.
 */
uint64_t account_names_key(uint64_t within, gem_request *request, const char *password);

#endif
