/* The HTTP client: checks a request, and keeps a bounded response. */
#include <gempool/client.h>
#include <gempool/memory.h>

#include "db/core/options.h"
#include "db/core/value.h"
#include "fcgi-worker/clients/gzip.h"
#include "fcgi-worker/clients/transfer.h"
#include "fcgi-worker/http/headers.h"
#include "fcgi-worker/http/url.h"

enum {
    DEFAULT_BODY_LIMIT = 4 << 20,
    LARGEST_BODY_LIMIT = 128 << 20,
    HEADERS_LIMIT = 64 << 10, /* of all the responses to one call */
    REDIRECT_LIMIT = 20
};

struct gem_http_response {
    int status;
    const char **headers;
    gem_value body;
};

struct call {
    gem_http_options options;
    gem_http_response **response;
};

struct received {
    struct buffer headers;
    struct buffer body;
    size_t header_bytes;
    size_t body_limit; /* as it is sent */
    bool too_long;
};

static size_t take_header(char *bytes, size_t one, size_t size, void *data)
{
    struct received *received = data;

    (void)one;
    if ((received->header_bytes += size) > HEADERS_LIMIT)
        return 0;
    /* A status line begins another response, after a redirect or an interim one. */
    if (size > strlen("HTTP/") && memcmp(bytes, "HTTP/", strlen("HTTP/")) == 0)
        received->headers.size = 0;
    else
        buffer_add(&received->headers, bytes, size);
    return size;
}

static size_t take_body(char *bytes, size_t one, size_t size, void *data)
{
    struct received *received = data;

    (void)one;
    received->too_long = size > received->body_limit - received->body.size;
    if (received->too_long)
        return 0;
    buffer_add(&received->body, bytes, size);
    return size;
}

static bool is_method(const gem_http_options *options, const char *method)
{
    return strcmp(options->method, method) == 0;
}

static void describe_request(struct transfer *transfer, const gem_http_options *options)
{
    bool has_body = options->body.type != GEM_NIL;

    /* Servers want a length with these methods, even of nothing. */
    if (has_body || is_method(options, "POST") || is_method(options, "PUT") || is_method(options, "PATCH")) {
        size_t size = has_body ? options->body.size : 0;
        transfer_set_number(transfer, CURLOPT_POSTFIELDSIZE, (long)size);
        transfer_set_pointer(transfer, CURLOPT_POSTFIELDS, size > 0 ? options->body.bytes : "");
    }
    if (is_method(options, "HEAD"))
        transfer_set_number(transfer, CURLOPT_NOBODY, 1);
    transfer_set_pointer(transfer, CURLOPT_CUSTOMREQUEST, options->method);
    transfer_set_pointer(transfer, CURLOPT_USERAGENT, "gempool");
    transfer_set_pointer(transfer, CURLOPT_ACCEPT_ENCODING, "gzip");
    transfer_set_number(transfer, CURLOPT_HTTP_CONTENT_DECODING, 0);
    for (const char *const *each = options->headers; each != NULL && each[0] != NULL; each += 2) {
        /* To libcurl, "Name:" means to leave the header out. */
        bool empty = slice_trim(slice_of_text(each[1])).size == 0;
        transfer_add_line(transfer, CURLOPT_HTTPHEADER,
                          must(empty ? talloc_asprintf(transfer, "%s;", each[0])
                                     : talloc_asprintf(transfer, "%s: %s", each[0], each[1])));
    }

    transfer_set_number(transfer, CURLOPT_FOLLOWLOCATION, options->redirects > 0);
    transfer_set_number(transfer, CURLOPT_MAXREDIRS, options->redirects);
    bool secure = url_has_scheme(options->url, "https");
#if CURL_AT_LEAST_VERSION(7, 85, 0)
    transfer_set_pointer(transfer, CURLOPT_REDIR_PROTOCOLS_STR, secure ? "https" : "http,https");
#else
    transfer_set_number(transfer, CURLOPT_REDIR_PROTOCOLS, CURLPROTO_HTTPS | (secure ? 0 : CURLPROTO_HTTP));
#endif
}

static _Noreturn void raise_too_long(size_t limit)
{
    gem_raise_hint(GEM_LIMIT_ERROR, "raise the option body_limit", "the response is longer than %zu bytes",
                   limit);
}

static bool is_coding(struct slice coding, const char *const *names)
{
    for (; *names != NULL; names++) {
        if (coding.size == strlen(*names) && strncasecmp((const char *)coding.data, *names, coding.size) == 0)
            return true;
    }
    return false;
}

/* Content-Encoding is a list, in which identity stands for no change. */
static bool is_compressed(const char *codings)
{
    bool compressed = false;

    for (struct slice rest = slice_of_text(codings), coding; rest.size > 0;) {
        slice_split(&rest, ',', &coding);
        coding = slice_trim(coding);
        if (is_coding(coding, GEM_LIST("", "identity", "none")))
            continue;
        if (compressed || !is_coding(coding, GEM_LIST("gzip", "x-gzip", "deflate")))
            gem_raise_hint(GEM_HTTP_ERROR, "send no Accept-Encoding of your own",
                           "the response has the Content-Encoding \"%.40s\", and not gzip", codings);
        compressed = true;
    }
    return compressed;
}

static struct slice decode_body(struct received *received, size_t limit)
{
    const char *codings =
        headers_find(headers_parse(received, buffer_slice(&received->headers)), "Content-Encoding");
    struct slice body = buffer_slice(&received->body);
    struct buffer plain = {.owner = received};

    if (body.size == 0 || codings == NULL || !is_compressed(codings)) {
        if (body.size > limit)
            raise_too_long(limit);
        return body;
    }
    if (!gzip_uncompress(body, &plain, limit))
        raise_too_long(limit);
    return buffer_slice(&plain);
}

static void fetch(struct transfer *transfer, const void *data)
{
    const struct call *call = data;
    struct received *received = must(talloc(transfer, struct received));
    size_t limit = (size_t)call->options.body_limit;

    /* gzip makes a body that cannot be compressed a little longer. */
    *received = (struct received){
        .headers.owner = received, .body.owner = received, .body_limit = limit + limit / 256 + 1024};
    describe_request(transfer, &call->options);
    transfer_set_callback(transfer, CURLOPT_HEADERFUNCTION, take_header);
    transfer_set_pointer(transfer, CURLOPT_HEADERDATA, received);
    transfer_set_callback(transfer, CURLOPT_WRITEFUNCTION, take_body);
    transfer_set_pointer(transfer, CURLOPT_WRITEDATA, received);
    if (!transfer_perform(transfer)) {
        if (received->header_bytes > HEADERS_LIMIT)
            gem_raise(GEM_LIMIT_ERROR, "the response's headers are longer than %d bytes", HEADERS_LIMIT);
        if (received->too_long)
            raise_too_long(limit);
        gem_raise(GEM_HTTP_ERROR, "the response could not be read");
    }

    struct slice body = decode_body(received, limit);
    /* One allocation, since a handler of AlmostOutOfMemory may empty the space during any. */
    gem_http_response *response = gem_alloc(sizeof *response + body.size + 1);
    if (body.size > 0)
        memcpy(response + 1, body.data, body.size);
    response->body = gem_bytes(response + 1, body.size);
    response->status = transfer_status(transfer);
    response->headers = headers_parse(response, buffer_slice(&received->headers));
    *call->response = response;
}

/* Text that gem_url_escape has put in a path may be "..", which would reach another resource. */
static bool has_dot_segment(const char *url)
{
    const char *end = url + strcspn(url, "?#");

    for (const char *at = url; (at = memchr(at, '/', (size_t)(end - at))) != NULL;) {
        size_t dots = strspn(++at, ".");
        if ((dots == 1 || dots == 2) && (at + dots == end || at[dots] == '/'))
            return true;
    }
    return false;
}

static void settle_options(gem_http_options *options)
{
    gem_type body = options->body.type;

    if (options->url == NULL ||
        !(url_has_scheme(options->url, "http") || url_has_scheme(options->url, "https")))
        gem_raise(GEM_USAGE_ERROR, "gem_http needs a URL that begins with http:// or https://");
    if (!url_is_escaped(options->url))
        gem_raise_hint(GEM_USAGE_ERROR, "use gem_url_escape",
                       "the URL contains a space or a control character");
    if (has_dot_segment(options->url))
        gem_raise(GEM_USAGE_ERROR, "the URL's path has . or .. as a segment");
    if (body != GEM_NIL && body != GEM_STRING && body != GEM_BYTES)
        gem_raise(GEM_TYPE_ERROR, "a request's body is a string or bytes, not %s", type_phrase(body));
    if (options->method == NULL)
        options->method = body != GEM_NIL ? "POST" : "GET";
    if (!is_token(options->method))
        gem_raise(GEM_USAGE_ERROR, "\"%s\" is not a method", options->method);
    if (body != GEM_NIL && is_method(options, "HEAD"))
        gem_raise(GEM_USAGE_ERROR, "a HEAD request cannot have a body");
    headers_check(options->headers, GEM_LIST("Content-Length", "Transfer-Encoding", "Connection"));

    if (options->body_limit < 0 || options->body_limit > LARGEST_BODY_LIMIT)
        gem_raise(GEM_RANGE_ERROR, "the option body_limit must be from 0 to %d", LARGEST_BODY_LIMIT);
    if (options->body_limit == 0)
        options->body_limit = DEFAULT_BODY_LIMIT;
    if (options->redirects < 0 || options->redirects > REDIRECT_LIMIT)
        gem_raise(GEM_RANGE_ERROR, "the option redirects must be from 0 to %d", REDIRECT_LIMIT);
    if (options->redirects > 0 &&
        (body != GEM_NIL || !(is_method(options, "GET") || is_method(options, "HEAD"))))
        gem_raise(GEM_USAGE_ERROR, "only a GET or a HEAD without a body can follow redirects");
}

const gem_http_response *gem_http_with(const gem_http_options *options, size_t size)
{
    gem_http_response *response = NULL;
    struct call call = {.response = &response};
    gem_http_options *own = &call.options;

    options_read(own, sizeof *own, options, size);
    transfer_check_place("gem_http");
    settle_options(own);
    transfer_run(&(struct transfer_options){GEM_HTTP_ERROR, own->url, own->user, own->password, own->ca_file,
                                            own->timeout_ms},
                 fetch, &call);
    return response;
}

static const gem_http_response *checked(const gem_http_response *response)
{
    if (response == NULL)
        gem_raise(GEM_USAGE_ERROR, "the response is NULL");
    return response;
}

int gem_http_status(const gem_http_response *response)
{
    return checked(response)->status;
}

const gem_http_response *gem_http_ok(const gem_http_response *response)
{
    if (gem_http_status(response) / 100 != 2)
        gem_raise(GEM_HTTP_ERROR, "the server answered with status %d", response->status);
    return response;
}

gem_value gem_http_body(const gem_http_response *response)
{
    return checked(response)->body;
}

gem_value gem_http_text(const gem_http_response *response)
{
    gem_value body = gem_http_body(response);

    if (!utf8_valid(body.bytes, body.size))
        gem_raise_hint(GEM_HTTP_ERROR, "use gem_http_body", "the response is not valid UTF-8");
    return gem_string_sized(body.bytes, body.size);
}

const char *gem_http_header(const gem_http_response *response, const char *name)
{
    return headers_find(checked(response)->headers, name);
}

const char *const *gem_http_headers(const gem_http_response *response)
{
    return checked(response)->headers;
}

const char *gem_url_escape_with(gem_value value)
{
    if (value.type != GEM_STRING && value.type != GEM_BYTES)
        gem_raise(GEM_TYPE_ERROR, "gem_url_escape takes a string or bytes, not %s", type_phrase(value.type));

    size_t space = 3 * value.size + 4;
    char *escaped = gem_alloc(space);
    percent_encode((struct slice){value.bytes, value.size}, ALPHANUMERIC "-._~", escaped, space);
    return escaped;
}
