/* Object graphs go out as JSON only as far as the handler says, and nested JSON comes in as objects. */
#include <gempool.h>

#include "tests/fcgi-worker/exchange.h"
#include "tests/support/home.h"

static gem_object *subject;
static const char *const *names;

static void log_in(void)
{
    gem_login(test_home_new()->path);
}

static void reply_subject(gem_request *request)
{
    gem_reply_object_with(request, gem_reference(subject), names);
}

static const char *json_of(gem_object *object, const char *const *follow)
{
    subject = object;
    names = follow;
    return body_of(run(REQUEST("GET /"), reply_subject));
}

#define FOLLOWING(...) ((const char *const[]){__VA_ARGS__, NULL})

static gem_object *named(const char *name)
{
    gem_object *object = gem_new_object("Thing");

    gem_set(object, "name", name);
    return object;
}

static gem_object *array_of(gem_object *element)
{
    gem_object *array = gem_new_array();

    gem_add(array, element);
    return array;
}

static void reply_with_macros(gem_request *request)
{
    gem_reply_object(request, subject, "customer");
    gem_reply_field(request, "again", subject);
}

START_TEST(references_are_followed_only_where_named)
{
    gem_object *order = named("order");
    gem_object *customer = named("ann");
    gem_object *line = named("line");
    gem_object *dict = gem_new_dict();

    gem_set(customer, "secrets", named("secret"));
    gem_set(line, "order", order);
    gem_set(order, "customer", customer);
    gem_set(order, "lines", array_of(line));
    gem_set(dict, 7, order);
    gem_set(dict, "list", array_of(customer));

    ck_assert_str_eq(json_of(order, NULL), "{\"name\":\"order\"}");
    ck_assert_str_eq(json_of(order, FOLLOWING("customer", "lines", "order")),
                     "{\"name\":\"order\",\"customer\":{\"name\":\"ann\"},\"lines\":[{\"name\":\"line\"}]}");
    ck_assert_str_eq(json_of(dict, NULL), test_format("{\"7\":{\"name\":\"order\"},\"list\":[{\"ref\":%d}]}",
                                                      (int)gem_id(customer)));
    ck_assert_str_eq(json_of(dict, FOLLOWING("list")),
                     "{\"7\":{\"name\":\"order\"},\"list\":[{\"name\":\"ann\"}]}");
    ck_assert_str_eq(json_of(array_of(array_of(line)), FOLLOWING("[]")), "[[{\"name\":\"line\"}]]");
    ck_assert_str_eq(json_of(NULL, NULL), "null");

    subject = order;
    ck_assert_str_eq(body_of(run(REQUEST("GET /"), reply_with_macros)),
                     "{\"name\":\"order\",\"customer\":{\"name\":\"ann\"},\"again\":{\"name\":\"order\"}}");
    subject = gem_new_dict();
    ck_assert_str_eq(body_of(run(REQUEST("GET /"), reply_with_macros)), "{\"again\":{}}");
}
END_TEST

START_TEST(cycles_depth_and_size_are_bounded)
{
    gem_object *loop = gem_new_array();

    gem_add(loop, loop);
    ck_assert_str_eq(json_of(loop, FOLLOWING("[]")), test_format("[{\"ref\":%d}]", (int)gem_id(loop)));

    /* Sharing doubles the text at each level. */
    subject = gem_new_array();
    for (int i = 0; i < 40; i++) {
        gem_object *inner = subject;
        subject = array_of(inner);
        gem_add(subject, inner);
    }
    gem_set_option(GEM_OPTION_SPACE_SIZE, 1 << 20);
    names = FOLLOWING("[]");
    gem_object *shared = subject;
    for (int i = 0; i < 40; i++)
        subject = array_of(subject);
    ASSERT_CONTAINS(raised_by(REQUEST("GET /"), reply_subject),
                    "LimitError: the reply is nested more than 64");
    subject = shared;
    ASSERT_CONTAINS(raised_by(REQUEST("GET /"), reply_subject), "OutOfMemory");
}
END_TEST

static void echo_json(gem_request *request)
{
    const char *name = gem_param(request, "member");

    gem_reply_object(request, name != NULL ? gem_param_value(request, name) : gem_request_json(request),
                     "[]");
}

START_TEST(nested_json_becomes_objects)
{
    const char *json = "{\"a\":[1,2.5,\"x\",null,true,{\"b\":[]}],\"c\":{}}";
    char *deep = "1";

    ck_assert_str_eq(body_of(run(REQUEST_WITH("POST /", json, JSON), echo_json)), json);
    ck_assert_str_eq(body_of(run(REQUEST_WITH("POST /?member=c", json, JSON), echo_json)), "{}");
    ck_assert_str_eq(body_of(run(REQUEST("POST /?member=q&q=1"), echo_json)), "\"1\"");
    ck_assert_str_eq(body_of(run(REQUEST("POST /?member=q"), echo_json)), "null");
    ASSERT_CONTAINS(run(REQUEST("POST /"), echo_json), "needs a JSON body");
    ASSERT_CONTAINS(run(REQUEST_WITH("POST /", test_format("{\"%02000d\":1}", 0), JSON), echo_json),
                    "longer than 1024 bytes");
    for (int i = 0; i < 64; i++)
        deep = test_format("[%s]", deep);
    ck_assert_str_eq(body_of(run(REQUEST_WITH("POST /", deep, JSON), echo_json)), deep);
    ASSERT_CONTAINS(run(REQUEST_WITH("POST /", test_format("[%s]", deep), JSON), echo_json), "Status: 422");
}
END_TEST

static void index_and_echo(gem_request *request)
{
    gem_object *users = gem_new_dict();
    gem_object *by_city = gem_new_index(users, "by city", "to.city");
    gem_object *account = named("account");

    gem_set(users, 1, gem_request_json(request));
    gem_set(account, "settings", gem_param_value(request, "to"));
    gem_reply_field(request, "found", gem_get(by_city, "Oslo"));
    gem_reply_field(request, "account", account);
}

START_TEST(stored_json_is_indexed_and_sent_whole)
{
    const char *json = "{\"due\":null,\"rows\":[[1],[]],\"to\":{\"city\":\"Oslo\"}}";

    ck_assert_str_eq(
        body_of(run(REQUEST_WITH("POST /", json, JSON), index_and_echo)),
        test_format("{\"found\":%s,\"account\":{\"name\":\"account\",\"settings\":{\"city\":\"Oslo\"}}}",
                    json));
}
END_TEST

START_TEST(hashes_and_secrets_are_sent_only_where_named)
{
    gem_object *user = named("ann");

    gem_set(user, "login", "$argon2id$v=19$m=19456,t=2,p=1$c2FsdA$aGFzaA");
    gem_set(user, "reset_token", "abc");
    gem_set(user, "photo", gem_bytes("caf\xc3", 4));
    ck_assert_str_eq(json_of(user, NULL), "{\"name\":\"ann\",\"photo\":\"Y2Fmww==\"}");
    ASSERT_CONTAINS(json_of(user, FOLLOWING("reset_token")), "\"ann\",\"reset_token\":\"abc\"");
    ASSERT_CONTAINS(json_of(user, FOLLOWING("login")), "$argon2id$");
}
END_TEST

Suite *test_suite(void)
{
    Suite *suite = suite_create("graphs");
    TCase *tests = test_case(suite, "graphs");

    tcase_add_checked_fixture(tests, log_in, NULL);
    tcase_add_test(tests, references_are_followed_only_where_named);
    tcase_add_test(tests, cycles_depth_and_size_are_bounded);
    tcase_add_test(tests, nested_json_becomes_objects);
    tcase_add_test(tests, stored_json_is_indexed_and_sent_whole);
    tcase_add_test(tests, hashes_and_secrets_are_sent_only_where_named);
    return suite;
}
