/*
 * HTTP and SMTP clients, for a task's forked step, gem_fork, or a plain session outside a transaction. Each
 * call blocks only its own thread. In a transaction, which may run again, and anywhere in a gem with a port,
 * they raise UsageError. libcurl is loaded by the first call.
 *
 * A call gives up at its own timeout, at its task's (raising Timeout), and once its gem has been stopping for
 * half of stop-timeout. What it returns is in temporary object space.
 */
#ifndef GEMPOOL_CLIENT_H
#define GEMPOOL_CLIENT_H

#include <gempool/value.h>

#define GEM_HTTP_ERROR "HttpError" /* no whole and sound response came; or see gem_http_ok */
#define GEM_MAIL_ERROR "MailError" /* the server did not say that it took the message */

/* The options of gem_http. Zero stands for the default. */
typedef struct gem_http_options {
    const char *url;            /* http: or https:. Put users' text in it with gem_url_escape */
    const char *method;         /* GET, or POST if there is a body */
    const char *const *headers; /* a name, its value, a name, ... A control character raises UsageError */
    gem_value body;             /* a string or bytes. Without a Content-Type it is sent as a form */
    const char *user;           /* for Basic authentication */
    const char *password;
    const char *ca_file; /* the certificates to trust; the system's */
    int64_t timeout_ms;  /* for the whole exchange; 30 seconds */
    int64_t body_limit;  /* bytes of the response, uncompressed, past which it raises LimitError; 4 MB */
    int64_t redirects;   /* how many a GET or HEAD follows; none */
} gem_http_options;

typedef struct gem_http_response gem_http_response;

/* gem_http(url, .method = "PUT", ...) makes a request, and returns the response whatever its status. */
#define gem_http(...) gem_http_with(GEM_OPTIONS(gem_http_options, .url = __VA_ARGS__))
const gem_http_response *gem_http_with(const gem_http_options *options, size_t size);

/* Returns the response if its status is from 200 to 299, and otherwise raises HttpError. */
const gem_http_response *gem_http_ok(const gem_http_response *response);

int gem_http_status(const gem_http_response *response);

/* The body as bytes; and as a string, which raises HttpError unless it is UTF-8. A NUL follows both. */
gem_value gem_http_body(const gem_http_response *response);
gem_value gem_http_text(const gem_http_response *response);

/* The first header of that name, in any letter case, or NULL; and all of them, listed as in the options. */
const char *gem_http_header(const gem_http_response *response, const char *name);
const char *const *gem_http_headers(const gem_http_response *response);

/* A string or bytes, escaped to be one segment of a path, or one name or value in a query or a form. */
#define gem_url_escape(value) gem_url_escape_with(GEM_VALUE(value))
const char *gem_url_escape_with(gem_value value);

#define GEM_MAIL_LIMIT (8 << 20)     /* bytes of text and html together */
#define GEM_MAIL_RECIPIENT_LIMIT 100 /* to, cc and bcc together */

/*
 * The options of gem_mail. An address is bare and in ASCII, as ann@example.org; anything else raises
 * UsageError. The subject, the name and the bodies may be any UTF-8.
 */
typedef struct gem_mail_options {
    const char *server; /* smtps://HOST[:PORT], or smtp://HOST[:PORT], which must offer STARTTLS */
    const char *from;
    const char *from_name;
    const char *const *to;
    const char *const *cc;
    const char *const *bcc;
    const char *reply_to;
    const char *subject; /* control characters in it, and in from_name, become spaces */
    const char *text;    /* one of these two, or both as alternatives */
    const char *html;
    const char *const *headers; /* further ones, listed as for gem_http, in ASCII */
    const char *user;           /* with one, nothing is sent to a server that offers no AUTH */
    const char *password;
    const char *ca_file; /* the certificates to trust; the system's */
    int64_t timeout_ms;  /* for the whole exchange; 30 seconds */
    bool no_tls;         /* smtp: without STARTTLS, for a relay on this host */
} gem_mail_options;

/*
 * gem_mail(server, .from = ..., .to = GEM_LIST(...), ...) hands one message to the server, for all of its
 * recipients or none. Each attempt of a task gives the same message the same Message-ID.
 */
#define gem_mail(...) gem_mail_with(GEM_OPTIONS(gem_mail_options, .server = __VA_ARGS__))
void gem_mail_with(const gem_mail_options *options, size_t size);

/* Whether gem_mail takes this address, so that a handler can refuse it before it submits the task. */
bool gem_is_mail_address(const char *address);

#endif
