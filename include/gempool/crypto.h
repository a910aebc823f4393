/*
 * Tokens and signatures, from libsodium. What these return is in temporary object space. Where they take a
 * value, it is a string or bytes; another type raises TypeError.
 *
 *     const char *expected = gem_hex(gem_hmac(gem_setting("secret", NULL), gem_request_body(request)));
 *     if (!gem_secrets_equal(expected, gem_request_header(request, "X-Signature")))
 *         gem_refuse(request, 403, "bad signature");
 */
#ifndef GEMPOOL_CRYPTO_H
#define GEMPOOL_CRYPTO_H

#include <gempool/value.h>

/* Fills memory with bytes that nobody can predict. It needs no session. A rerun gets different ones. */
void gem_random_bytes(void *bytes, size_t size);

/* 256 such bits as GEM_TOKEN_LENGTH letters, digits, '-' and '_', fit for a URL or a cookie. */
#define GEM_TOKEN_LENGTH 43
const char *gem_random_token(void);

/* The 32 bytes of HMAC-SHA-256. An empty key raises UsageError, since it can only be a missing secret. */
#define gem_hmac(key, message) gem_hmac_with(GEM_VALUE(key), GEM_VALUE(message))
gem_value gem_hmac_with(gem_value key, gem_value message);

/* Lower-case hexadecimal, and padded base64. */
#define gem_hex(value) gem_hex_with(GEM_VALUE(value))
#define gem_base64(value) gem_base64_with(GEM_VALUE(value))
const char *gem_hex_with(gem_value value);
const char *gem_base64_with(gem_value value);

/*
 * Whether both hold the same bytes, in a time that shows only their lengths. Nil, such as a missing header,
 * equals nothing, not even nil. It needs no session.
 */
#define gem_secrets_equal(a, b) gem_secrets_equal_with(GEM_VALUE(a), GEM_VALUE(b))
bool gem_secrets_equal_with(gem_value a, gem_value b);

#endif
