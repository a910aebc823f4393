/* Cookies go out safely and come back as they were; tokens and signatures match their standards. */
#include <gempool.h>
#include <stdlib.h>

#include "db/core/value.h"
#include "fcgi-worker/http/cookie.h"
#include "tests/fcgi-worker/exchange.h"

static void give_space(void)
{
    use_space(10000000);
}

static const char *cookie_in(const char *header, const char *name)
{
    return gem_cookie(REQUEST_WITH("GET /", "", test_format("HTTP_COOKIE=%s", header)), name);
}

START_TEST(cookies_are_found_among_those_of_other_sites)
{
    ck_assert_ptr_null(gem_cookie(REQUEST("GET /"), "a"));
    ck_assert_ptr_null(cookie_in("aa=1; A=2; a; b=a=3", "a"));
    ck_assert_str_eq(cookie_in("junk;; =x;a = 1 ; a=2", "a"), "1");
    ck_assert_str_eq(cookie_in("a=; b=1", "a"), "");
    ck_assert_str_eq(cookie_in("a=\"x y\"", "a"), "x y");
    ck_assert_str_eq(cookie_in("a=x+%C3%A9==", "a"), "x+é==");
    ck_assert_str_eq(cookie_in("a=100%", "a"), "100%");
    ck_assert_str_eq(cookie_in("a=%00%ff", "a"), "%00%ff");
    ck_assert_str_eq(cookie_in("b=\xff; a=\xfe", "a"), "?");
    ck_assert_str_eq(gem_cookie(REQUEST_WITH("GET /", "", "HTTP_COOKIE=a=1", "HTTP_COOKIE=b=2"), "b"), "2");
}
END_TEST

static void set(gem_request *request)
{
    gem_reply_cookie(
        request, gem_param_string_or(request, "name", "a"), gem_param(request, "value"),
        .seconds = gem_param_int_or(request, "seconds", 0), .scripts = gem_has_param(request, "scripts"),
        .strict = gem_has_param(request, "strict"), .cross_site = gem_has_param(request, "cross_site"),
        .secure = gem_has_param(request, "secure"), .whole_host = gem_has_param(request, "whole_host"));
}

static const char *const lines[][2] = {
    {"value=1", "a=1; Path=/shop; HttpOnly; SameSite=Lax"},
    {"value=&seconds=60", "a=; Path=/shop; Max-Age=60; HttpOnly; SameSite=Lax"},
    {"seconds=60", "a=; Path=/shop; Max-Age=0; HttpOnly; SameSite=Lax"},
    {"value=1&scripts=1&strict=1", "a=1; Path=/shop; SameSite=Strict"},
    {"value=1&cross_site=1", "a=1; Path=/shop; Secure; HttpOnly; SameSite=None"},
    {"value=1&secure=1&whole_host=1", "a=1; Path=/; Secure; HttpOnly; SameSite=Lax"},
    {"value=1&name=__Host-a", "__Host-a=1; Path=/; Secure; HttpOnly; SameSite=Lax"},
    {"value=1&name=__Secure-a", "__Secure-a=1; Path=/shop; Secure; HttpOnly; SameSite=Lax"},
    {"value=%0D%0AX:y;+Domain=z", "a=%0D%0AX:y%3B%20Domain=z; Path=/shop; HttpOnly; SameSite=Lax"},
};

static void mount(void)
{
    test_router = router_new(test_context(), "/shop/");
    router_add(test_router, "GET", "/", "get");
}

START_TEST(a_cookie_has_safe_attributes_and_follows_the_prefix)
{
    mount();
    ASSERT_CONTAINS(run(REQUEST(test_format("GET /shop/?%s", lines[_i][0])), set),
                    test_format("\r\nSet-Cookie: %s\r\n\r\n", lines[_i][1]));
}
END_TEST

START_TEST(https_and_the_address_are_the_web_servers_word)
{
    gem_request *plain = REQUEST_WITH("GET /", "", "REMOTE_ADDR=::1", "REQUEST_SCHEME=http", "HTTPS=off",
                                      "HTTP_X_FORWARDED_PROTO=https", "HTTP_X_FORWARDED_FOR=192.0.2.1");
    const char *address = gem_request_address(plain);

    ck_assert(!gem_request_is_https(plain));
    end_source();
    ck_assert_str_eq(address, "::1");
    ck_assert_str_eq(gem_request_address(REQUEST("GET /")), "");
    ASSERT_CONTAINS(run(REQUEST_WITH("GET /?value=1", "", "HTTPS=on"), set), "Path=/; Secure;");
    ASSERT_CONTAINS(run(REQUEST_WITH("GET /?value=1", "", "REQUEST_SCHEME=https"), set), "Path=/; Secure;");
    ASSERT_CONTAINS(run(REQUEST_WITH("GET /?value=1", "", "HTTP_X_FORWARDED_PROTO=https"), set),
                    "Path=/; Secure;");
}
END_TEST

START_TEST(a_cookie_that_a_browser_would_misread_or_drop_raises)
{
    ASSERT_CONTAINS(raised_by(REQUEST("GET /?name=a%0D%0Ab"), set), "not a cookie's name");
    ASSERT_CONTAINS(raised_by(REQUEST("GET /?name=a=b"), set), "not a cookie's name");
    ASSERT_CONTAINS(raised_by(REQUEST("GET /?name="), set), "not a cookie's name");
    ASSERT_CONTAINS(raised_by(REQUEST("GET /?seconds=-1"), set), "RangeError");
    ASSERT_CONTAINS(raised_by(REQUEST("GET /?strict=1&cross_site=1"), set), "both strict and cross-site");
    ASSERT_CONTAINS(run(REQUEST(test_format("GET /?value=%04095d", 7)), set), "07; Path");
    ASSERT_CONTAINS(raised_by(REQUEST(test_format("GET /?value=%04096d", 7)), set), "longer than 4096");
    ASSERT_CONTAINS(raised_by(REQUEST(test_format("GET /?name=%04097d", 7)), set), "longer than 4096");
}
END_TEST

static void set_several(gem_request *request)
{
    gem_reply_cookie(request, "a", "1");
    gem_reply_cookie(request, "ab", "2");
    gem_reply_cookie(request, "a", "3", .whole_host = true);
    gem_reply_cookie(request, "a", "4");
}

START_TEST(a_later_cookie_replaces_one_of_its_name_and_path)
{
    mount();
    ck_assert_str_eq(strstr(run(REQUEST("GET /shop"), set_several), "Set-Cookie"),
                     "Set-Cookie: ab=2; Path=/shop; HttpOnly; SameSite=Lax\r\n"
                     "Set-Cookie: a=3; Path=/; HttpOnly; SameSite=Lax\r\n"
                     "Set-Cookie: a=4; Path=/shop; HttpOnly; SameSite=Lax\r\n\r\n");
}
END_TEST

static const char *random_value;

static void set_random(gem_request *request)
{
    gem_reply_cookie(request, "a", random_value);
}

START_TEST(any_text_comes_back_and_any_header_gives_text)
{
    static const char *const pieces[] = {"a",    "=", ";", " ",  "\"", "%", "41",
                                         "\r\n", "é", ",", "\\", "+",  "a="};
    unsigned seed = 5;

    for (int round = 0; round < 2000; round++) {
        char *text = test_format("%s", "");
        for (int count = rand_r(&seed) % 12; count > 0; count--)
            text =
                talloc_strdup_append(text, pieces[(size_t)rand_r(&seed) % (sizeof pieces / sizeof *pieces)]);
        random_value = text;

        char *line = strstr(run(REQUEST("GET /"), set_random), "Set-Cookie: ") + strlen("Set-Cookie: ");
        ck_assert_str_eq(line + strcspn(line, ";\r\n"), "; Path=/; HttpOnly; SameSite=Lax\r\n\r\n");
        ck_assert_str_eq(cookie_in(line, "a"), text);

        size_t size = strlen(text);
        uint8_t *header = talloc_memdup(text, text, size);
        if (size > 0)
            header[(size_t)rand_r(&seed) % size] = (uint8_t)rand_r(&seed);
        const char *found = cookie_find(text, (struct slice){header, size}, "a");
        ck_assert(found == NULL || utf8_valid(found, strlen(found)));
    }
}
END_TEST

static void sign(gem_request *request)
{
    gem_hmac(gem_param(request, "key"), "message");
}

/* Cases 2 and 6 of RFC 4231: a short key, and one longer than a block. */
START_TEST(hmac_matches_its_standard_and_needs_a_key)
{
    uint8_t key[131];

    memset(key, 0xaa, sizeof key);
    ck_assert_str_eq(gem_hex(gem_hmac("Jefe", "what do ya want for nothing?")),
                     "5bdcc146bf60754e6a042426089575c75a003f089d2739839dec58b964ec3843");
    ck_assert_str_eq(gem_hex(gem_hmac(gem_bytes(key, sizeof key),
                                      "Test Using Larger Than Block-Size Key - Hash Key First")),
                     "60e431591ee0b67f0d8a26aacbf5b77f8e0bc6213728c5140546040f0ee37f54");
    ck_assert_str_eq(gem_base64(gem_bytes("\0\xff\xfe!", 4)), "AP/+IQ==");
    ck_assert_str_eq(gem_hex(gem_bytes(NULL, 0)), "");
    ASSERT_CONTAINS(raised_by(REQUEST("GET /"), sign), "must be a string or bytes, not nil");
    ASSERT_CONTAINS(raised_by(REQUEST("GET /?key="), sign), "cannot be empty");
}
END_TEST

START_TEST(tokens_differ_and_a_missing_secret_equals_nothing)
{
    const char *token = gem_random_token();

    ck_assert_uint_eq(strlen(token), GEM_TOKEN_LENGTH);
    ck_assert_uint_eq(strspn(token, ALPHANUMERIC "-_"), GEM_TOKEN_LENGTH);
    ck_assert(gem_secrets_equal(token, gem_bytes(test_format("%s", token), GEM_TOKEN_LENGTH)));
    ck_assert(!gem_secrets_equal(token, gem_random_token()));
    ck_assert(!gem_secrets_equal(token, gem_bytes(token, 10)));
    ck_assert(!gem_secrets_equal(gem_bytes("a\0b", 3), gem_bytes("a\0c", 3)));
    ck_assert(!gem_secrets_equal("", NULL));
    ck_assert(!gem_secrets_equal(NULL, NULL));
}
END_TEST

Suite *test_suite(void)
{
    Suite *suite = suite_create("cookies");
    TCase *cookies = test_case(suite, "cookies");
    TCase *crypto = test_case(suite, "crypto");

    tcase_add_checked_fixture(cookies, give_space, NULL);
    tcase_add_test(cookies, cookies_are_found_among_those_of_other_sites);
    tcase_add_loop_test(cookies, a_cookie_has_safe_attributes_and_follows_the_prefix, 0,
                        (int)(sizeof lines / sizeof lines[0]));
    tcase_add_test(cookies, https_and_the_address_are_the_web_servers_word);
    tcase_add_test(cookies, a_cookie_that_a_browser_would_misread_or_drop_raises);
    tcase_add_test(cookies, a_later_cookie_replaces_one_of_its_name_and_path);
    tcase_add_test(cookies, any_text_comes_back_and_any_header_gives_text);
    tcase_add_checked_fixture(crypto, give_space, NULL);
    tcase_add_test(crypto, hmac_matches_its_standard_and_needs_a_key);
    tcase_add_test(crypto, tokens_differ_and_a_missing_secret_equals_nothing);
    return suite;
}
