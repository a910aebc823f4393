/* Cookies. A value is any UTF-8 text: it is percent-escaped as needed, and comes back as it was. */
#ifndef GEMPOOL_COOKIE_H
#define GEMPOOL_COOKIE_H

#include <gempool/request.h>

/*
 * The value that the request sent, or NULL. Of a repeated name the first counts, which is the one with the
 * longest path. Other sites on the host set cookies too, so one that is malformed never refuses the request.
 */
const char *gem_cookie(gem_request *request, const char *name);

/* The options of gem_reply_cookie. With none, it is HttpOnly, SameSite=Lax, Secure under https, and for
 * `prefix`. */
typedef struct gem_cookie_options {
    const char *value; /* NULL removes the cookie */
    int64_t seconds;   /* that it lasts; until the browser closes */
    bool scripts;      /* not HttpOnly: the page's scripts may read it */
    bool strict;       /* SameSite=Strict */
    bool cross_site;   /* SameSite=None, and so Secure */
    bool secure;       /* Secure, even if this request did not come by https */
    bool whole_host;   /* Path=/, whatever the prefix */
} gem_cookie_options;

/*
 * gem_reply_cookie(request, name, value, .seconds = 3600, ...) sets a cookie. It replaces one of the same
 * name and path in this reply. A name that begins __Secure- or __Host- gets the options that browsers ask of
 * it.
 *
 * Raises UsageError for a malformed name, and LimitError if the name and the escaped value together pass
 * GEM_COOKIE_LIMIT bytes, since a browser would drop that cookie silently.
 */
#define GEM_COOKIE_LIMIT 4096
#define gem_reply_cookie(request, name, ...)                                                                 \
    gem_reply_cookie_with(request, name, GEM_OPTIONS(gem_cookie_options, .value = __VA_ARGS__))
void gem_reply_cookie_with(gem_request *request, const char *name, const gem_cookie_options *options,
                           size_t size);

#endif
