/*
 * Stores a reply under the client's key, with digests of what was asked and by whom.
 *
 * Keys are the application's, not each visitor's. If they were each visitor's, a client whose cookie or
 * credentials changed between two tries would have its effect twice. This way it is refused.
 */
#include "fcgi-worker/requests/idempotency.h"

#include <ctype.h>
#include <gempool/memory.h>
#include <strings.h>

#include "db/core/log.h"
#include "db/log/secrets.h"
#include "fcgi-worker/http/cookie.h"
#include "fcgi-worker/http/crypto.h"
#include "fcgi-worker/http/request.h"
#include "fcgi-worker/http/text.h"
#include "fcgi-worker/http/url.h"
#include "fcgi-worker/requests/stored_replies.h"
#include "fcgi-worker/web/csrf.h"
#include "fcgi-worker/web/web_session_state.h"

enum {
    KEY_LIMIT = 255,
    SHORTEST_SECRET_KEY = 20,
    RANDOM_HEX_DIGITS = 32,
    RANDOM_CHANGES = 5
};

enum flag {
    USED_WEB_SESSION = 1,
    ANSWERED_BY_MIDDLEWARE = 2
};

struct digest {
    uint8_t bytes[crypto_generichash_BYTES];
};

struct idempotency {
    struct stored_reply_key key;
    struct digest request;
    bool guessable;
};

/* What is stored first. The names of the credentials follow, each with its NUL, and then the reply. */
struct preamble {
    struct digest request;
    uint8_t flags;
    struct digest id_before;
    struct digest id_after; /* the reply may have got through, and its cookie with it */
    struct digest credentials;
    uint8_t names_size[sizeof(uint64_t)];
};

static void add_part(crypto_generichash_state *state, struct slice part)
{
    uint8_t size[sizeof(uint64_t)];

    store_u64(size, part.size);
    crypto_generichash_update(state, size, sizeof size);
    if (part.size > 0)
        crypto_generichash_update(state, part.data, part.size);
}

/* A client picks a new boundary each time it encodes a multipart body, so those are left out. */
static void add_body(crypto_generichash_state *state, gem_request *request)
{
    const char *type = request_variable(request, "CONTENT_TYPE");
    gem_value body = gem_request_body(request);
    struct slice rest = {body.bytes, body.size};
    struct slice boundary;

    if (type != NULL && strncasecmp(type, "multipart/", strlen("multipart/")) == 0 && rest.size > 2 &&
        memcmp(rest.data, "--", 2) == 0 && slice_split(&rest, '\r', &boundary)) {
        for (const uint8_t *at; (at = memmem(rest.data, rest.size, boundary.data, boundary.size)) != NULL;) {
            add_part(state, (struct slice){rest.data, (size_t)(at - rest.data)});
            rest = slice_after(rest, (size_t)(at - rest.data) + boundary.size);
        }
    } else {
        rest = (struct slice){body.bytes, body.size};
    }
    add_part(state, rest);
}

static struct digest digest_request(gem_request *request)
{
    static const char *const variables[] = {"REQUEST_METHOD", "REQUEST_URI", "HTTP_AUTHORIZATION"};
    crypto_generichash_state state;
    struct digest digest;

    crypto_generichash_init(&state, NULL, 0, sizeof digest.bytes);
    for (size_t i = 0; i < sizeof variables / sizeof variables[0]; i++) {
        const char *value = request_variable(request, variables[i]);
        add_part(&state, slice_of_text(value != NULL ? value : ""));
    }
    add_body(&state, request);
    crypto_generichash_final(&state, digest.bytes, sizeof digest.bytes);
    return digest;
}

static struct digest digest_id(const char *id)
{
    struct digest digest;

    crypto_generichash(digest.bytes, sizeof digest.bytes, (const uint8_t *)id, strlen(id), NULL, 0);
    return digest;
}

/* Headers that say nothing of who is asking, and that an honest retry may change. */
static bool is_incidental(const char *name)
{
    static const char *const starts[] = {"Accept", "Content-", "Sec-", "X-Forwarded-For", "X-Forwarded-Proto",
                                         "X-B3-",  NULL};
    static const char *const parts[] = {"trace",   "request-id", "correlation", "retry",
                                        "attempt", "csrf",       "xsrf",        NULL};
    static const char *const names[] = {
        "Baggage",    "B3",  "Date",      "Forwarded",        "Idempotency-Key", "Origin", "Referer",
        "User-Agent", "Via", "X-Real-IP", "CF-Connecting-IP", "CF-Ray",          NULL};
    bool found = false;

    for (const char *const *each = starts; *each != NULL; each++)
        found |= strncasecmp(name, *each, strlen(*each)) == 0;
    for (const char *const *each = parts; *each != NULL; each++)
        found |= strcasestr(name, *each) != NULL;
    for (const char *const *each = names; *each != NULL; each++)
        found |= strcasecmp(name, *each) == 0;
    return found;
}

/* A proxy may have checked a header such as X-Api-Key, which the application then has no need to read. */
static void note_secret_headers(gem_request *request)
{
    for (char **each = request->variables; *each != NULL; each++) {
        if (strncmp(*each, "HTTP_", strlen("HTTP_")) != 0)
            continue;

        const char *start = *each + strlen("HTTP_");
        char *name = gem_format("%.*s", (int)strcspn(start, "="), start);
        for (char *at = name; (at = strchr(at, '_')) != NULL;)
            *at = '-';
        if (is_token(name) && is_secret_name(name, strlen(name)) && strcmp(name, "COOKIE") != 0)
            request_note_read(request, "", name);
    }
}

/*
 * Any header or cookie that the application asked for may be what tells two clients apart, even if this one
 * did not send it. A lone "=" stands for all the cookies but the web session's, which the reply may have
 * changed.
 */
static void list_credentials(struct buffer *names, gem_request *request)
{
    note_secret_headers(request);
    for (size_t at = 0; at < request->names_read.size;) {
        const char *name = (const char *)request->names_read.data + at;
        at += strlen(name) + 1;
        if (strcasecmp(name, "Cookie") == 0)
            buffer_add(names, "=", sizeof "=");
        else if (name[0] == '=' || !is_incidental(name))
            buffer_add(names, name, strlen(name) + 1);
    }
}

static void add_other_cookies(crypto_generichash_state *state, const struct request_context *context)
{
    const char *header = request_header(context->request, "Cookie");
    const char *own = web_session_cookie_name(context->app->launch);
    struct slice rest = slice_of_text(header != NULL ? header : "");

    for (struct slice name, value; cookie_take(&rest, &name, &value);) {
        if (name.size != strlen(own) || memcmp(name.data, own, name.size) != 0) {
            add_part(state, name);
            add_part(state, value);
        }
    }
}

static struct digest digest_credentials(const struct request_context *context, struct slice names)
{
    crypto_generichash_state state;
    struct digest digest;

    crypto_generichash_init(&state, NULL, 0, sizeof digest.bytes);
    for (struct slice each; names.size > 0 && slice_split(&names, '\0', &each);) {
        const char *name = (const char *)each.data;
        if (strcmp(name, "=") == 0) {
            add_other_cookies(&state, context);
            continue;
        }

        const char *value = name[0] == '=' ? request_cookie(context->request, name + 1)
                                           : request_header(context->request, name);
        add_part(&state, slice_of_text(value != NULL ? value : ""));
    }
    crypto_generichash_final(&state, digest.bytes, sizeof digest.bytes);
    return digest;
}

static bool same(struct digest a, struct digest b)
{
    return sodium_memcmp(a.bytes, b.bytes, sizeof a.bytes) == 0;
}

static bool well_formed(struct slice key)
{
    for (size_t i = 0; i < key.size; i++) {
        if (key.data[i] < ' ' || key.data[i] > '~')
            return false;
    }
    return key.size > 0 && key.size <= KEY_LIMIT;
}

static int class_of(uint8_t byte)
{
    return isdigit(byte) ? 1 : islower(byte) ? 2 : isupper(byte) ? 3 : 0;
}

/* A UUID or a token does. Words, dates and serial numbers do not, however long they are. */
static bool looks_random(struct slice key)
{
    int hex_digits = 0;
    int changes = 0;
    int last = 0;

    for (size_t i = 0; i < key.size; i++) {
        int class = class_of(key.data[i]);
        hex_digits += isxdigit(key.data[i]) != 0;
        changes += class != 0 && last != 0 && class != last;
        last = class;
    }
    return key.size >= SHORTEST_SECRET_KEY &&
           (changes >= RANDOM_CHANGES || (changes > 0 && hex_digits >= RANDOM_HEX_DIGITS));
}

bool idempotency_read(const struct request_context *context, struct idempotency **result)
{
    gem_request *request = context->request;
    const char *header = method_is_safe(gem_request_method(request))
                             ? NULL
                             : request_variable(request, "HTTP_IDEMPOTENCY_KEY");

    *result = NULL;
    if (header == NULL)
        return true;

    struct slice key = slice_of_text(header);
    if (key.size >= 2 && key.data[0] == '"' && key.data[key.size - 1] == '"')
        key = (struct slice){key.data + 1, key.size - 2};
    if (!well_formed(key)) {
        request_fail(request, 400, "an Idempotency-Key is from 1 to 255 printable ASCII characters");
        return false;
    }

    struct idempotency *idempotency = *result = must(talloc(request, struct idempotency));
    stored_reply_key_of_client(&idempotency->key, context->app->launch->application, key);
    idempotency->request = digest_request(request);
    idempotency->guessable = !looks_random(key);
    request->notes_reads = true;
    return true;
}

struct first_use idempotency_find(const struct idempotency *idempotency,
                                  const struct request_context *context)
{
    struct slice stored = stored_reply_find(&idempotency->key);
    struct preamble first;

    if (stored.data == NULL)
        return (struct first_use){0};
    memcpy(&first, stored.data, sizeof first);

    struct first_use use = {.exists = true,
                            .answered_by_middleware = (first.flags & ANSWERED_BY_MIDDLEWARE) != 0};
    struct slice names = {stored.data + sizeof first, (size_t)load_u64(first.names_size)};
    struct digest id = digest_id(web_session_sent_id(context));
    if (same(first.request, idempotency->request) &&
        same(first.credentials, digest_credentials(context, names)) &&
        ((first.flags & USED_WEB_SESSION) == 0 || same(id, first.id_before) || same(id, first.id_after)))
        use.response = slice_after(stored, sizeof first + names.size);
    return use;
}

/* Anyone who guessed the key of a request that started a web session would be handed its cookie. */
static void add_repeat(struct buffer *out, struct slice response, bool with_cookies)
{
    struct slice line;

    while (slice_split(&response, '\n', &line) && line.size > 1) {
        if (with_cookies || strncasecmp((const char *)line.data, "Set-Cookie:", strlen("Set-Cookie:")) != 0)
            buffer_add(out, line.data, line.size + 1);
    }
    buffer_add_text(out, "Idempotent-Replayed: true\r\n\r\n");
    buffer_add(out, response.data, response.size);
}

void idempotency_store(const struct idempotency *idempotency, const struct request_context *context,
                       bool by_middleware)
{
    const char *id = web_session_final_id(context);
    struct preamble preamble = {.request = idempotency->request,
                                .flags = (id != NULL ? USED_WEB_SESSION : 0) |
                                         (by_middleware ? ANSWERED_BY_MIDDLEWARE : 0),
                                .id_before = digest_id(web_session_sent_id(context)),
                                .id_after = digest_id(id != NULL ? id : "")};
    struct buffer stored = {.owner = gem_context()};

    buffer_add(&stored, &preamble, sizeof preamble);
    list_credentials(&stored, context->request);

    struct slice names = slice_after(buffer_slice(&stored), sizeof preamble);
    preamble.credentials = digest_credentials(context, names);
    store_u64(preamble.names_size, names.size);
    memcpy(stored.data, &preamble, sizeof preamble);
    add_repeat(&stored, request_response(context->request), !idempotency->guessable);
    stored_reply_put(&idempotency->key, buffer_slice(&stored),
                     launch_number(context->app->launch, "idempotency-lifetime"));
    talloc_free(stored.data);
}
