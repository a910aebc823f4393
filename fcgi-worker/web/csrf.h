/* Tells a visitor's own requests from those that another site has made their browser send. */
#ifndef FCGI_WORKER_WEB_CSRF_H
#define FCGI_WORKER_WEB_CSRF_H

#include <gempool/request.h>

/* Whether the method only reads, by the rules of HTTP. */
bool method_is_safe(const char *method);

/* The token of the web session with this id, in temporary object space. It gives the id away to no one. */
const char *csrf_token_for(const char *id);

/* Refuses the request with 403 if it may be forged. id is its cookie's, or "". */
void csrf_check(gem_request *request, const char *id);

#endif
