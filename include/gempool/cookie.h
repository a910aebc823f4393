/* Cookies. A value is any UTF-8 text: it is percent-escaped as needed, and comes back as it was. */
#ifndef GEMPOOL_COOKIE_H
#define GEMPOOL_COOKIE_H

#include <gempool/request.h>

/*
 * The value that the request sent, or NULL. Of a repeated name the first counts, which is the one with the
 * longest path. Other sites on the host set cookies too, so one that is malformed never refuses the request.
 */
const char *gem_cookie(gem_request *request, const char *name);

/* With no flags, a cookie is HttpOnly, SameSite=Lax, Secure under https, and its path is `prefix`. */
enum {
    GEM_COOKIE_SCRIPTS = 1,    /* not HttpOnly: the page's scripts may read it */
    GEM_COOKIE_STRICT = 2,     /* SameSite=Strict */
    GEM_COOKIE_CROSS_SITE = 4, /* SameSite=None, and so Secure */
    GEM_COOKIE_SECURE = 8,     /* Secure, even if this request did not come by https */
    GEM_COOKIE_WHOLE_HOST = 16 /* Path=/, whatever the prefix */
};

/*
 * Sets a cookie for that many seconds, or with 0 until the browser closes. A NULL value removes it. It
 * replaces one of the same name and path in this reply. A name that begins __Secure- or __Host- gets the
 * flags that browsers ask of it.
 *
 * Raises UsageError for a malformed name or flags, and LimitError if the name and the escaped value together
 * pass GEM_COOKIE_LIMIT bytes, since a browser would drop that cookie silently.
 */
#define GEM_COOKIE_LIMIT 4096
void gem_reply_cookie(gem_request *request, const char *name, const char *value, int64_t seconds,
                      unsigned flags);

#endif
