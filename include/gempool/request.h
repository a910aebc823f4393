/*
 * Requests: what a handler reads. Strings from here are UTF-8 with no NUL inside, and last as long as the
 * request, through its after-commit actions.
 *
 * A parameter comes from the path, else the body (a form, multipart or not, or a JSON object), else the
 * query. Of a repeated field the first counts. JSON's null counts as absent, and so does a file input left
 * empty.
 *
 * Queries and forms are decoded as browsers do it: a stray % is itself, and what is not UTF-8 becomes U+FFFD.
 * A malformed body refuses the request, with the cause, only when a call needs it: one that asks for all the
 * names, for the JSON, or for a parameter that neither the path nor the query has.
 */
#ifndef GEMPOOL_REQUEST_H
#define GEMPOOL_REQUEST_H

#include <gempool/collection.h>
#include <gempool/value.h>

typedef struct gem_request gem_request;

/* The root dict: the same as gem_root(), for a handler that would otherwise not use its request. */
gem_object *gem_request_root(gem_request *request);

/* The method as sent: "HEAD" when a GET route answers a HEAD. */
const char *gem_request_method(gem_request *request);

/* The decoded path, without the query or the setting `prefix`. It begins with a slash. */
const char *gem_request_path(gem_request *request);

/* The setting `prefix`: "", or a path with no slash at its end. */
const char *gem_request_prefix(gem_request *request);

/*
 * The client's IP address, or "" if the web server sent none; and whether the client came by https. Both are
 * nginx's word, never that of a header such as X-Forwarded-For, which any client can send.
 */
const char *gem_request_address(gem_request *request);
bool gem_request_is_https(gem_request *request);

/* A header, by its name in any case, or NULL. Repeats are joined, and bytes that are not UTF-8 become '?'. */
const char *gem_request_header(gem_request *request, const char *name);

/* The body as it was sent, as a bytes value: .bytes and .size. A NUL follows it. */
gem_value gem_request_body(gem_request *request);

bool gem_has_param(gem_request *request, const char *name);

/* A parameter's text, or NULL. A JSON number or boolean gives its text; anything else refuses with 400. */
const char *gem_param(gem_request *request, const char *name);

/*
 * Typed parameters. One that is missing or malformed refuses the request with 400 and a message that names
 * it. Numbers are decimal and finite. A boolean is true, 1, on or yes; or false, 0, off or no.
 */
const char *gem_param_string(gem_request *request, const char *name);
int64_t gem_param_int(gem_request *request, const char *name);
double gem_param_double(gem_request *request, const char *name);
bool gem_param_bool(gem_request *request, const char *name);

/* The same with a default for a missing one. A number or boolean left empty, as in a form, is missing. */
const char *gem_param_string_or(gem_request *request, const char *name, const char *otherwise);
int64_t gem_param_int_or(gem_request *request, const char *name, int64_t otherwise);
double gem_param_double_or(gem_request *request, const char *name, double otherwise);
bool gem_param_bool_or(gem_request *request, const char *name, bool otherwise);

/*
 * An uploaded file, as a new object of class Upload, which persists only if you store it. A parameter that is
 * missing or is no file refuses with 400. The object's slots are:
 *
 *   name    the client's name for the file, with no folders or control characters: 0 to 255 bytes
 *   type    the client's word for its media type, in lower case; else application/octet-stream
 *   size    in bytes
 *   bytes   its content
 */
gem_object *gem_param_upload(gem_request *request, const char *name);

/*
 * A parameter with the type that JSON gave it; else an Upload, a string, or nil if it is missing. Each call
 * makes new dicts of JSON objects and new arrays of JSON arrays, which persist only if you store them. A key
 * longer than GEM_KEY_LIMIT refuses with 400.
 */
gem_value gem_param_value(gem_request *request, const char *name);

/* A new array of all such values of a repeated field, or of a JSON array. It is empty for a missing one. */
gem_object *gem_param_array(gem_request *request, const char *name);

/* A new array of the parameters' names, each once. One longer than GEM_KEY_LIMIT refuses with 400. */
gem_object *gem_param_names(gem_request *request);

/* The whole JSON body, converted in the same way. A request without one is refused with 400. */
gem_value gem_request_json(gem_request *request);

/*
 * Make and change a record (collection.h) with the parameters that are listed, converted to their fields'
 * types. Any GEM_FIELD after the list is set too, and the request cannot set that one.
 *
 *     gem_create_from(request, "posts", GEM_LIST("title", "tags"), GEM_FIELD("author", user));
 *
 * A field that the request lacks is left alone, but a boolean that a form lacks is false. A repeated
 * parameter makes a list, and JSON's null takes a value away. An empty password leaves the old one.
 */
#define gem_create_from(request, collection, names, ...)                                                     \
    gem_create_from_with(request, collection, names, (const gem_field[]){{0}, ##__VA_ARGS__, {0}} + 1)
gem_object *gem_create_from_with(gem_request *request, const char *collection, const char *const *names,
                                 const gem_field *more);

#define gem_update_from(request, record, names, ...)                                                         \
    gem_update_from_with(request, record, names, (const gem_field[]){{0}, ##__VA_ARGS__, {0}} + 1)
void gem_update_from_with(gem_request *request, gem_object *record, const char *const *names,
                          const gem_field *more);

#endif
