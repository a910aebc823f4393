/* Puts libsodium's random numbers, HMAC and comparison in terms of values. */
#include "fcgi-worker/http/crypto.h"

#include <gempool/exception.h>
#include <gempool/memory.h>
#include <pthread.h>

#include "db/core/buffer.h"
#include "db/core/log.h"
#include "db/core/value.h"

static void start_once(void)
{
    if (sodium_init() < 0)
        log_fatal("libsodium cannot start");
}

void crypto_start(void)
{
    static pthread_once_t once = PTHREAD_ONCE_INIT;

    pthread_once(&once, start_once);
}

static struct slice bytes_of(gem_value value, const char *what)
{
    if (value.type != GEM_STRING && value.type != GEM_BYTES)
        gem_raise(GEM_TYPE_ERROR, "%s must be a string or bytes, not %s", what, type_phrase(value.type));
    crypto_start();
    return (struct slice){value.size > 0 ? value.bytes : "", value.size};
}

void gem_random_bytes(void *bytes, size_t size)
{
    crypto_start();
    if (size > 0)
        randombytes_buf(bytes, size);
}

static const char *base64(struct slice bytes, int variant)
{
    size_t size = sodium_base64_encoded_len(bytes.size, variant);

    return sodium_bin2base64(gem_alloc(size), size, bytes.data, bytes.size, variant);
}

const char *gem_random_token(void)
{
    uint8_t bytes[32];

    gem_random_bytes(bytes, sizeof bytes);
    return base64((struct slice){bytes, sizeof bytes}, sodium_base64_VARIANT_URLSAFE_NO_PADDING);
}

gem_value gem_hmac_with(gem_value key, gem_value message)
{
    struct slice secret = bytes_of(key, "an HMAC's key");
    struct slice text = bytes_of(message, "an HMAC's message");
    crypto_auth_hmacsha256_state state;

    if (secret.size == 0)
        gem_raise(GEM_USAGE_ERROR, "an HMAC's key cannot be empty");

    uint8_t *digest = gem_alloc(crypto_auth_hmacsha256_BYTES + 1);
    crypto_auth_hmacsha256_init(&state, secret.data, secret.size);
    crypto_auth_hmacsha256_update(&state, text.data, text.size);
    crypto_auth_hmacsha256_final(&state, digest);
    sodium_memzero(&state, sizeof state);
    return gem_bytes(digest, crypto_auth_hmacsha256_BYTES);
}

const char *gem_hex_with(gem_value value)
{
    struct slice bytes = bytes_of(value, "what gem_hex is given");
    size_t size = 2 * bytes.size + 1;

    return sodium_bin2hex(gem_alloc(size), size, bytes.data, bytes.size);
}

const char *gem_base64_with(gem_value value)
{
    return base64(bytes_of(value, "what gem_base64 is given"), sodium_base64_VARIANT_ORIGINAL);
}

bool gem_secrets_equal_with(gem_value a, gem_value b)
{
    if (a.type == GEM_NIL || b.type == GEM_NIL)
        return false;

    struct slice first = bytes_of(a, "a secret");
    struct slice second = bytes_of(b, "a secret");
    return first.size == second.size && sodium_memcmp(first.data, second.data, first.size) == 0;
}
