/* Finds what a login calls its account, which gem_verify_password is not told. */
#ifndef FCGI_WORKER_SERVER_ACCOUNT_NAMES_H
#define FCGI_WORKER_SERVER_ACCOUNT_NAMES_H

#include <gempool/request.h>

enum {
    ACCOUNT_NAME_LIMIT = 64
};

/* Each is "FIELD=VALUE", in lower case and in temporary object space. None is there twice. */
struct account_names {
    size_t count;
    const char *items[ACCOUNT_NAME_LIMIT];
};

/*
 * The user of Basic authentication, and the parameters with names such as "user" and "email". If there are
 * none, all the parameters but the secret ones. A request with too many of the first kind is refused with
 * 400.
 */
struct account_names account_names_in(gem_request *request);

#endif
