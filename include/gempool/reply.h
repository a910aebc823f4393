/*
 * Replies: what a handler answers. Each call copies what it is given, at once, and counts it against
 * temporary object space. Nothing is sent until the transaction is on disk.
 *
 * The status is 200 once there is a body, and 204 without one. Setting a body replaces the one before. A call
 * that raises leaves the reply as it was. In an after-commit action, all of these raise UsageError.
 */
#ifndef GEMPOOL_REPLY_H
#define GEMPOOL_REPLY_H

#include <gempool/exception.h>
#include <gempool/request.h>

/*
 * Aborts the transaction, discards the reply and the after-commit actions so far, and answers
 * {"error":"message"} with a status from 400 to 599. It unwinds the handler, and no guard can stop it.
 */
_Noreturn void gem_refuse(gem_request *request, int status, const char *format, ...)
    __attribute__((format(printf, 3, 4)));

/* Sets the status, from 200 to 599. A handler that returns commits, whatever its status. */
void gem_reply_status(gem_request *request, int status);

/*
 * Adds a header; Content-Type, Content-Disposition and Location replace an earlier one. Raises UsageError for
 * a malformed name, a control character in the value, or a header that frames the reply, such as
 * Content-Length. Raises LimitError when the headers together pass GEM_HEADERS_LIMIT bytes.
 */
#define GEM_HEADERS_LIMIT 32768
void gem_reply_header(gem_request *request, const char *name, const char *value);

/*
 * Adds a header that stays even if the request is then refused or fails: for CORS, WWW-Authenticate or
 * Retry-After. It also raises UsageError for Content-Type, Content-Disposition and Location.
 */
void gem_reply_header_always(gem_request *request, const char *name, const char *value);

/* Sets the body to plain UTF-8 text. To build the text, see gem_format. */
void gem_reply_text(gem_request *request, const char *text);

void gem_reply_bytes(gem_request *request, const char *content_type, const void *bytes, size_t size);

/*
 * Has the browser save the body under a file name, which may be any text, and not show it. Use it for
 * whatever users uploaded: shown as a page, that could run scripts as your site. Clients that read only an
 * ASCII name get an underscore for each other character.
 */
void gem_reply_attachment(gem_request *request, const char *file_name);

/*
 * Sets the body to an object, or any other value, as JSON. After it come the names of the slots to follow:
 *
 *     gem_reply_object(request, order, "customer", "lines");
 *
 * Objects and dicts become JSON objects, and arrays become arrays. A reference is followed when it is
 *   - to a part of the object that holds it: a request's JSON, or a Lua table, that was first stored there;
 *   - in a slot, or under a dict's key, that is named, at any depth;
 *   - an element of the collection given here, or of one in a named slot;
 *   - an element of any collection, if "[]" is among the names;
 * but never back to an object that it is inside. Otherwise it is left out, or is {"ref":ID} in an array.
 * A password's hash, and a slot named as a password, a secret or a token, are left out unless they are named.
 *
 * Integer keys become strings, bytes become base64, and NaN and the infinities become null. A double reads
 * back as the same double. Nesting deeper than 64 raises LimitError.
 */
#define gem_reply_object(request, ...) GEM_REPLY_OBJECT(request, __VA_ARGS__, NULL)

/*
 * Adds a member to a body that is a JSON object, and otherwise starts one. An earlier member of that name is
 * taken out. The value is written as by gem_reply_object, and may be followed by names in the same way:
 *
 *     gem_reply_field(request, "count", gem_size(orders));
 *     gem_reply_field(request, "orders", orders, "customer");
 *
 * Only taking a member out costs a pass over the body so far.
 */
#define gem_reply_field(request, name, ...) GEM_REPLY_FIELD(request, name, __VA_ARGS__, NULL)

/* The functions behind those two. follow ends with NULL, or is NULL. */
void gem_reply_object_with(gem_request *request, gem_value value, const char *const *follow);
void gem_reply_field_with(gem_request *request, const char *name, gem_value value, const char *const *follow);
#define GEM_REPLY_OBJECT(request, value, ...)                                                                \
    gem_reply_object_with(request, GEM_VALUE(value), (const char *const[]){__VA_ARGS__})
#define GEM_REPLY_FIELD(request, name, value, ...)                                                           \
    gem_reply_field_with(request, name, GEM_VALUE(value), (const char *const[]){__VA_ARGS__})

/*
 * Answers 303 See Other; call gem_reply_status afterwards for another kind. A location that begins with a
 * slash is within the application: it gets the setting `prefix`, and can never name another host. Bytes that
 * a URL cannot hold are escaped.
 */
void gem_redirect(gem_request *request, const char *location);

/*
 * Runs action(data) at most once, after the transaction is on disk, and never for an attempt that failed.
 * Actions run in order, outside the transaction; an error in one is logged, and the rest still run. data may
 * point to the request, its strings, or memory from gem_alloc and gem_format.
 */
void gem_after_commit(gem_request *request, gem_callback *action, void *data);

#endif
