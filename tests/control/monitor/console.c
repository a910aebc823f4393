/* `gempool console` over HTTP: its door, its life, and what it answers. */
#include <gempool.h>
#include <glob.h>
#include <inttypes.h>
#include <signal.h>
#include <stdlib.h>

#include "tests/control/monitor/watch.h"

static const char *const questions[] = {"status",    "sessions", "locks", "conflicts",
                                        "objects/1", "log",      "log/1", "tasks"};

static struct http_reply ask_with(const char *token, const char *line)
{
    struct http_client *client = http_client_new(console.port);

    http_send(client, line, token != NULL ? test_format("Authorization: Bearer %s\r\n", token) : "", "");
    return http_receive(client);
}

static struct http_reply ask(const char *question)
{
    return ask_with(console.token, test_format("GET /api/%s", question));
}

static const json_t *page_of(gem_object *object, const char *query)
{
    return parsed(http_ok(ask(test_format("objects/%" PRIu64 "?%s", gem_id(object), query))));
}

static gem_object *rooted(const char *key, gem_object *object)
{
    gem_set(gem_root(), key, object);
    return object;
}

START_TEST(nothing_stored_is_answered_without_the_token)
{
    serve_probe(1, NULL);
    open_console();
    gem_session *session = gem_login(site.home->path);
    gem_log_flush();
    gem_logout(session);
    for (size_t i = 0; i < sizeof questions / sizeof *questions; i++) {
        const char *line = test_format("GET /api/%s", questions[i]);
        ck_assert_int_eq(ask_with(NULL, line).status, 401);
        ck_assert_int_eq(ask_with("", line).status, 401);
        ck_assert_int_eq(ask_with(test_format("%.47s", console.token), line).status, 401);
        ck_assert_int_eq(ask_with(console.token, line).status, 200);
        ck_assert_int_eq(ask_with(console.token, test_format("POST /api/%s", questions[i])).status, 405);
    }
    static const char *const spellings[] = {"/%61pi/objects/1", "//api/objects/1", "/x/../api/objects/1",
                                            "/api%2Fobjects/1", "/api/objects/1/"};
    for (size_t i = 0; i < sizeof spellings / sizeof *spellings; i++)
        ck_assert_int_ge(ask_with(NULL, test_format("GET %s", spellings[i])).status, 400);

    struct http_reply page = ask_with(NULL, "GET /");
    ASSERT_CONTAINS(page.head, "Content-Security-Policy: default-src 'none'; script-src 'self';");
    ck_assert_str_eq(page.body, test_read_file(test_source("console/assets/index.html")));
    ck_assert_str_eq(ask_with(NULL, "GET /dom.js").body,
                     test_read_file(test_source("console/assets/dom.js")));
}
END_TEST

START_TEST(it_listens_on_loopback_alone_and_needs_a_repository)
{
    static const char *const refused[] = {"0.0.0.0:0", "*:0", "[::]:0", "[::ffff:0.0.0.0]:0"};
    const struct test_home *home = test_home_new();

    for (size_t i = 0; i < sizeof refused / sizeof *refused; i++) {
        struct test_outcome outcome = GEMPOOL(home, "console", "--listen", refused[i]);
        ck_assert_int_eq(outcome.status, 2);
        ASSERT_CONTAINS(outcome.err, "only on loopback");
    }
    ASSERT_CONTAINS(GEMPOOL(home, "console").err, "there is no repository");
}
END_TEST

static size_t count_files(const char *pattern)
{
    glob_t found = {0};

    glob(test_format("%s/%s", site.home->path, pattern), 0, NULL, &found);
    size_t count = found.gl_pathc;
    globfree(&found);
    return count;
}

START_TEST(however_it_ends_it_leaves_no_server_and_the_next_has_a_new_token)
{
    static const int endings[] = {SIGINT, SIGKILL, 0};

    serve_probe(1, NULL);
    open_console();
    const char *first_token = console.token;
    ck_assert_ptr_null(strstr(GEMPOOL_OK(site.home, "status"), "gempool-console"));
    ck_assert_ptr_null(strstr(GEMPOOL_OK(site.home, "list"), "gempool-console"));
    ck_assert_int_eq(TEST_RUN("grep", "-rqF", "-D", "skip", first_token, site.home->path).status, 1);
    ASSERT_CONTAINS(GEMPOOL(site.home, "console").err, "already open");
    GEMPOOL_OK(site.home, "restart");
    http_ok(ask("objects/1"));

    if (endings[_i] != 0)
        kill(console.process.pid, endings[_i]);
    else
        GEMPOOL_OK(site.home, "stop");
    ck_assert_int_eq(test_finish(console.process).status, endings[_i] == SIGKILL ? 128 + SIGKILL : 0);
    WAIT_UNTIL(!test_port_answers(console.port) && count_files("run/gempool-console*.pid") == 0);
    ck_assert(endings[_i] == SIGKILL || count_files("log/gempool-console*") == 0);

    open_console();
    ck_assert_int_eq(ask_with(first_token, "GET /api/objects/1").status, 401);
    ck_assert_int_eq(json_array_size(value_at(parsed(http_ok(ask("status"))), "0.problems")) > 0,
                     endings[_i] == 0);
}
END_TEST

/* Follows the pages to their end, and counts the rows. Their values are below 256, and none comes twice. */
static int walk(gem_object *object)
{
    const char *query = "";
    bool seen[256] = {false};

    for (int count = 0;;) {
        const json_t *page = page_of(object, query);
        const json_t *next = value_at(page, "next");
        size_t size = json_array_size(value_at(page, "rows"));
        ck_assert(size > 0 && size <= 100);
        for (size_t i = 0; i < size; i++, count++) {
            long value = strtol(text_at(page, test_format("rows.%zu.value.text", i)), NULL, 10);
            ck_assert(!seen[value] && (value == count || gem_kind_of(object) == GEM_BAG));
            seen[value] = true;
        }
        if (next == NULL)
            return count;
        query = json_is_string(next) ? test_format("after=%s", json_string_value(next))
                                     : test_format("after=%ld", number_at(page, "next"));
    }
}

START_TEST(every_kind_is_paged_to_its_end_and_reading_writes_nothing)
{
    serve_probe(1, SETTINGS("maintenance=no"));
    gem_session *session = gem_login(site.home->path);
    gem_object *object = rooted("object", gem_new_object("Wide"));
    gem_object *dict = rooted("dict", gem_new_dict());
    gem_object *added[] = {rooted("array", gem_new_array()), rooted("queue", gem_new_queue()),
                           rooted("bag", gem_new_bag())};
    gem_object *counter = rooted("counter", gem_new_counter());
    gem_object *people = rooted("people", gem_new_dict());
    gem_object *index = rooted("index", gem_new_index(people, "by age", "age"));
    gem_object *dropped = rooted("dropped", gem_new_index(people, "gone", "age"));
    for (int i = 0; i < 200; i++) {
        gem_set(object, test_format("slot %d", i), i);
        gem_set(dict, test_format("%03d", i), i);
        for (int kind = 0; kind < 3; kind++)
            gem_add(added[kind], i);
        gem_add(added[2], i);
        gem_set(people, i, gem_new_object("Person"));
        gem_set(gem_get_object(people, i), "age", 200 - i);
    }
    gem_add(added[0], 200);
    gem_counter_add(counter, INT64_MAX);
    gem_drop_index(people, "gone");
    ck_assert(gem_commit());
    open_console();
    gem_log_flush();

    long newest = number_at(parsed(http_ok(ask("status"))), "0.stone.newest");
    ck_assert_int_eq(walk(object), 200);
    ck_assert_int_eq(walk(dict), 200);
    ck_assert_int_eq(walk(added[0]), 201);
    ck_assert_int_eq(walk(added[1]), 200);
    ck_assert_int_eq(walk(added[2]), 200);
    ck_assert_int_eq(number_at(page_of(added[2], ""), "rows.99.times"), 2);
    ck_assert_str_eq(text_at(page_of(counter, ""), "text"), "9223372036854775807");
    ck_assert_str_eq(text_at(page_of(index, ""), "rows.0.key.text"), "199");
    ck_assert_str_eq(text_at(page_of(index, ""), "rows.0.value.slots.0.value.text"), "1");
    ck_assert_str_eq(text_at(page_of(dict, "from=%22150%22"), "rows.0.value.text"), "150");
    ck_assert_str_eq(text_at(page_of(added[0], "from=150"), "rows.0.value.text"), "150");
    ck_assert_str_eq(text_at(page_of(gem_root(), "from=dropped"), "rows.0.value.type"), "index");

    ck_assert_int_eq(ask(test_format("objects/%" PRIu64, gem_id(dropped))).status, 400);
    ck_assert_int_eq(ask(test_format("objects/%" PRIu64 "?from=x", gem_id(added[0]))).status, 400);
    static const char *const mistakes[] = {"objects/x", "objects/1?after=zz", "log?priority=loud",
                                           "tasks/done?application=a&kind=b"};
    static const char *const absent[] = {"objects/0",        "objects/-1", "objects/5",
                                         "objects/99999999", "log/0",      "tasks/lost"};
    for (size_t i = 0; i < sizeof mistakes / sizeof *mistakes; i++)
        ck_assert_msg(ask(mistakes[i]).status == 400, "%s", mistakes[i]);
    for (size_t i = 0; i < sizeof absent / sizeof *absent; i++)
        ck_assert_msg(ask(absent[i]).status == 404, "%s", absent[i]);
    ASSERT_CONTAINS(ask("conflicts?since=--help").body, "--since must be");
    for (size_t i = 0; i < sizeof questions / sizeof *questions; i++)
        http_ok(ask(questions[i]));
    gem_log_flush();
    ck_assert_int_eq(number_at(parsed(http_ok(ask("status"))), "0.stone.newest"), newest);
    gem_logout(session);
}
END_TEST

START_TEST(the_log_is_paged_newest_first_and_long_values_are_cut_between_characters)
{
    serve_probe(1, NULL);
    gem_session *session = gem_login(site.home->path);
    char *text = talloc_zero_size(test_context(), 3 << 20);
    for (int i = 0; i < 1000000; i++)
        memcpy(text + 3 * i, "\u20ac", 4);
    gem_set(gem_root(), "long", text);
    ck_assert(gem_commit());
    for (int i = 0; i < 300; i++)
        gem_log(i % 2 == 0 ? GEM_LOG_WARNING : GEM_LOG_INFO, "Note %d", i);
    gem_log_flush();
    open_console();

    const json_t *page = page_of(gem_root(), "from=long");
    ck_assert_int_eq(strlen(text_at(page, "rows.0.value.text")), 1998);
    ck_assert_int_eq(number_at(page, "rows.0.value.whole"), 3000000);

    page = parsed(http_ok(ask("log?text=nOTE&priority=warning")));
    ck_assert_str_eq(text_at(page, "rows.0.label"), "Note 298");
    ck_assert_str_eq(text_at(page, "rows.99.label"), "Note 100");
    page = parsed(
        http_ok(ask(test_format("log?text=nOTE&priority=warning&after=%ld", number_at(page, "next")))));
    ck_assert_str_eq(text_at(page, "rows.0.label"), "Note 98");
    ck_assert_int_eq(json_array_size(value_at(page, "rows")), 50);
    ck_assert_ptr_null(value_at(page, "next"));
    gem_logout(session);
}
END_TEST

Suite *test_suite(void)
{
    Suite *suite = suite_create("console");
    TCase *tests = test_case(suite, "console");

    tcase_add_test(tests, nothing_stored_is_answered_without_the_token);
    tcase_add_test(tests, it_listens_on_loopback_alone_and_needs_a_repository);
    tcase_add_loop_test(tests, however_it_ends_it_leaves_no_server_and_the_next_has_a_new_token, 0, 3);
    tcase_add_test(tests, every_kind_is_paged_to_its_end_and_reading_writes_nothing);
    tcase_add_test(tests, the_log_is_paged_newest_first_and_long_values_are_cut_between_characters);
    return suite;
}
