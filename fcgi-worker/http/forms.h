/* A request's parameters as the fields of a record, and a record's faults as a reply. */
#ifndef FCGI_WORKER_HTTP_FORMS_H
#define FCGI_WORKER_HTTP_FORMS_H

#include <gempool/collection.h>
#include <gempool/exception.h>
#include <gempool/request.h>

/*
 * Fills in a field that a handler has listed, and says whether it is to be set. With no request, the field
 * has its value from outside already: nil if there was none, or JSON's null.
 */
bool form_field(gem_request *request, const char *collection, bool updates, gem_field *field);

/* Whether the value is the text that a form, the path or the query has under that name. */
bool form_has(gem_request *request, const char *name, gem_value value);

/* The status for an error that is the client's fault, or 0. */
int status_of_refusal(const gem_exception *exception);

/* Whether gem_invalid_field tells of this exception, and not of another. It never raises. */
bool exception_has_fields(const gem_exception *exception);

/* Makes such an error the reply. */
void request_fail_for(gem_request *request, const gem_exception *exception);

#endif
