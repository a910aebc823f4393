/*
 * Stores a reply under the client's key, with digests of what was asked and by whom.
 *
 * Keys are the application's, not each visitor's. If they were each visitor's, a client whose cookie or
 * credentials changed between two tries would have its effect twice. This way it is refused.
 */
#include "fcgi-worker/server/idempotency.h"

#include <gempool/memory.h>
#include <strings.h>

#include "db/core/log.h"
#include "fcgi-worker/http/crypto.h"
#include "fcgi-worker/http/request.h"
#include "fcgi-worker/http/text.h"
#include "fcgi-worker/http/url.h"
#include "fcgi-worker/server/csrf.h"
#include "fcgi-worker/server/replay.h"
#include "fcgi-worker/server/visitor.h"

enum {
    KEY_LIMIT = 255,
    SHORTEST_SECRET_KEY = 20
};

struct digest {
    uint8_t bytes[crypto_generichash_BYTES];
};

struct idempotency {
    struct replay_key key;
    struct digest request;
    bool guessable;
};

/* What is stored first. The names of the headers follow, each with its NUL, and then the reply. */
struct preamble {
    struct digest request;
    uint8_t used_web_session;
    struct digest id_before;
    struct digest id_after; /* the reply may have got through, and its cookie with it */
    struct digest headers;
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

/*
 * Two clients may well choose the same short key, and any header that the application read may be what tells
 * them apart. A web session's cookie is compared by itself, since the reply may have changed it.
 */
static void list_headers_read(struct buffer *names, const gem_request *request, bool used_web_session)
{
    const struct field *read = (const struct field *)request->headers.data;

    for (size_t i = 0; i < request->headers.size / sizeof *read; i++) {
        /* Content-Type holds a multipart body's boundary, on which its length depends too. */
        if (strncasecmp(read[i].name, "Content-", strlen("Content-")) != 0 &&
            (!used_web_session || strcasecmp(read[i].name, "Cookie") != 0))
            buffer_add(names, read[i].name, strlen(read[i].name) + 1);
    }
}

static struct digest digest_headers(gem_request *request, struct slice names)
{
    crypto_generichash_state state;
    struct digest digest;

    crypto_generichash_init(&state, NULL, 0, sizeof digest.bytes);
    for (struct slice name; names.size > 0 && slice_split(&names, '\0', &name);) {
        const char *value = gem_request_header(request, (const char *)name.data);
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

bool idempotency_read(const struct visit *visit, struct idempotency **result)
{
    gem_request *request = visit->request;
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
    replay_key_of_client(&idempotency->key, visit->app->launch->application, key);
    idempotency->request = digest_request(request);
    idempotency->guessable = key.size < SHORTEST_SECRET_KEY;
    return true;
}

enum arrival idempotency_check(const struct idempotency *idempotency, const struct visit *visit,
                               struct slice *response)
{
    struct slice stored = replay_find(&idempotency->key);
    struct preamble first;

    if (stored.data == NULL)
        return ARRIVAL_FIRST;
    memcpy(&first, stored.data, sizeof first);

    struct slice names = {stored.data + sizeof first, (size_t)load_u64(first.names_size)};
    struct digest id = digest_id(visitor_sent_id(visit));
    if (!same(first.request, idempotency->request) ||
        !same(first.headers, digest_headers(visit->request, names)) ||
        (first.used_web_session && !same(id, first.id_before) && !same(id, first.id_after))) {
        request_fail(visit->request, 422, "this Idempotency-Key has been used for another request");
        return ARRIVAL_REFUSED;
    }
    *response = slice_after(stored, sizeof first + names.size);
    return ARRIVAL_REPEAT;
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

void idempotency_store(const struct idempotency *idempotency, const struct visit *visit)
{
    const char *id = visitor_final_id(visit);
    struct preamble preamble = {.request = idempotency->request,
                                .used_web_session = id != NULL,
                                .id_before = digest_id(visitor_sent_id(visit)),
                                .id_after = digest_id(id != NULL ? id : "")};
    struct buffer stored = {.owner = gem_context()};

    buffer_add(&stored, &preamble, sizeof preamble);
    if (idempotency->guessable)
        list_headers_read(&stored, visit->request, id != NULL);

    struct slice names = slice_after(buffer_slice(&stored), sizeof preamble);
    preamble.headers = digest_headers(visit->request, names);
    store_u64(preamble.names_size, names.size);
    memcpy(stored.data, &preamble, sizeof preamble);
    add_repeat(&stored, request_response(visit->request), !idempotency->guessable);
    replay_store(&idempotency->key, buffer_slice(&stored),
                 launch_number(visit->app->launch, "idempotency-lifetime"));
    talloc_free(stored.data);
}
