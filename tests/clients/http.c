/* The HTTP client, against a mock server, from a plain session and from tasks. */
#include <pthread.h>
#include <signal.h>
#include <stdlib.h>
#include <sys/socket.h>
#include <unistd.h>

#include "tests/clients/mock.h"
#include "tests/support/home.h"

#define OK "HTTP/1.1 200 OK\r\n"

enum {
    CROWD = 50
};

static pthread_barrier_t crowd;
static gem_test *test;
static int port;

static bool read_request(FILE *in, char path[256])
{
    char line[1024];
    long length = 0;

    path[0] = '\0';
    while (fgets(line, sizeof line, in) != NULL && line[0] != '\r') {
        mock_note(line, strlen(line));
        if (path[0] == '\0')
            sscanf(line, "%*s %255s", path);
        else if (strncmp(line, "Content-Length:", strlen("Content-Length:")) == 0)
            length = strtol(line + strlen("Content-Length:"), NULL, 10);
    }
    for (int byte; length-- > 0 && (byte = fgetc(in)) != EOF;)
        mock_note(&(char){(char)(byte != 0 ? byte : '0')}, 1);
    return path[0] != '\0';
}

/* Sends 2,000 letters, in the way that the path says. */
static void send_gzip(int fd, const char *how)
{
    char body[2][35] = {"\x1f\x8b\x08\x00\x00\x00\x00\x00\x02\x03\x4b\x4c\x1c\x05\xa3\x60\x14\x8c"
                        "\x82\x51\x30\x0a\x46\xc1\x50\x07\x00\x39\x3e\x13\xa8\xd0\x07\x00\x00"};
    size_t size = sizeof body[0];

    memcpy(body[1], body[0], size);
    if (strcmp(how, "junk") == 0)
        memset(body[1], 'x', size);
    if (strcmp(how, "twice") == 0 || strcmp(how, "junk") == 0)
        size *= 2;
    if (strcmp(how, "cut") == 0)
        size -= 10;
    if (strcmp(how, "changed") == 0)
        body[0][size - 5] ^= 1;
    if (strcmp(how, "text") == 0)
        memset(body[0], 'x', size);
    dprintf(fd, OK "Content-Encoding: %s\r\nContent-Length: %zu\r\n\r\n",
            strcmp(how, "br") == 0       ? "br"
            : strcmp(how, "listed") == 0 ? "identity,GZIP , identity"
            : strcmp(how, "layers") == 0 ? "gzip, gzip"
                                         : "gzip",
            size);
    send(fd, body, size, MSG_NOSIGNAL);
}

static void serve(FILE *in, int fd)
{
    static const char *const answers[][2] = {
        {"/missing", "HTTP/1.1 404 Not Found\r\nContent-Length: 4\r\n\r\ngone"},
        {"/moved", "HTTP/1.1 302 Found\r\nLocation: /\r\nX-Old: 1\r\nContent-Length: 0\r\n\r\n"},
        {"/loop", "HTTP/1.1 302 Found\r\nLocation: /loop\r\nContent-Length: 0\r\n\r\n"},
        {"/to-ftp", "HTTP/1.1 302 Found\r\nLocation: ftp://127.0.0.1:%d/\r\nContent-Length: 0\r\n\r\n"},
        {"/repeats",
         OK "Link: <a>\r\nSet-Cookie: a=1; Expires=Fri, 1 Jan 2100\r\nlink: <b>\r\nSet-Cookie: b=2\r\n\r\n"},
        {"/cut", OK "Content-Length: 100\r\n\r\nshort"},
        {"/binary", OK "Content-Length: 2\r\n\r\n\xff\xfe"}};
    char path[256];

    if (!read_request(in, path))
        return;
    for (size_t i = 0; i < sizeof answers / sizeof answers[0]; i++) {
        if (strcmp(path, answers[i][0]) == 0) {
            dprintf(fd, answers[i][1], port);
            return;
        }
    }
    if (strcmp(path, "/stall") == 0) {
        mock_stall(in);
    } else if (strncmp(path, "/gzip/", strlen("/gzip/")) == 0) {
        send_gzip(fd, path + strlen("/gzip/"));
    } else if (strncmp(path, "/endless", strlen("/endless")) == 0) {
        dprintf(fd, strcmp(path, "/endless-body") == 0 ? OK "\r\n" : OK);
        while (dprintf(fd, "X-Filler: %01000d\r\n", 0) > 0) {
        }
    } else {
        if (strcmp(path, "/crowd") == 0)
            pthread_barrier_wait(&crowd);
        dprintf(fd, OK "X-Tag:  a \r\nX-Tag: b\r\nContent-Length: 5\r\n\r\nhello");
    }
}

static char *url(const char *path)
{
    return test_format("http://127.0.0.1:%d%s", port, path);
}

static void start(void)
{
    port = mock_start(serve);
    test = plain_session();
}

static void stop(void)
{
    gem_test_stop(test);
}

static void call(void *options)
{
    gem_http_text(gem_http_ok(gem_http_with(options, sizeof(gem_http_options))));
}

#define FAILURE(...) failure_of(call, &(gem_http_options){.url = __VA_ARGS__})

START_TEST(requests_are_sent_as_given_and_responses_read)
{
    const gem_http_response *response = gem_http(
        url(test_format("/?q=%s", gem_url_escape("a b&\xc3\xa9/"))), .method = "PUT",
        .body = gem_bytes("a\0b", 3), .headers = GEM_LIST("Content-Type", "image/png", "X-Empty", ""),
        .user = "ann", .password = "secret");

    ASSERT_CONTAINS(mock_notes(), "PUT /?q=a%20b%26%C3%A9%2F HTTP/1.1\r\n");
    ASSERT_CONTAINS(mock_notes(), "Authorization: Basic YW5uOnNlY3JldA==\r\n");
    ASSERT_CONTAINS(mock_notes(), "Content-Type: image/png\r\nX-Empty:\r\nContent-Length: 3\r\na0b");
    ck_assert_int_eq(gem_http_status(response), 200);
    ck_assert_str_eq(gem_as_string(gem_http_text(response)), "hello");
    ck_assert_str_eq(gem_http_header(response, "x-tag"), "a");
    ck_assert_str_eq(gem_http_headers(response)[3], "b");

    gem_http(url("/form"), .body = gem_string("a=1"));
    ASSERT_CONTAINS(mock_notes(), "POST /form ");
    ASSERT_CONTAINS(mock_notes(), "application/x-www-form-urlencoded\r\na=1");
    gem_http(url("/.well-known/.../a..b?path=/../"));
    gem_http(url("/"), .method = "POST");
    ASSERT_CONTAINS(mock_notes(), "Content-Length: 0\r\n");
    ck_assert_uint_eq(gem_http_body(gem_http(url("/"), .method = "HEAD")).size, 0);
    ck_assert_int_eq(gem_http_status(gem_http(url("/missing"))), 404);
    ck_assert_str_eq(FAILURE(url("/missing")), "HttpError: the server answered with status 404");
    ck_assert(gem_equal(gem_http_body(gem_http(url("/binary"))), gem_bytes("\xff\xfe", 2)));
    ASSERT_CONTAINS(FAILURE(url("/binary")), "not valid UTF-8");
}
END_TEST

START_TEST(redirects_are_followed_only_when_asked_and_only_to_http)
{
    ck_assert_int_eq(gem_http_status(gem_http(url("/moved"))), 302);

    const gem_http_response *response = gem_http(url("/moved"), .redirects = 1);
    ck_assert_int_eq(gem_http_status(response), 200);
    ck_assert_ptr_null(gem_http_header(response, "X-Old"));
    ASSERT_CONTAINS(FAILURE(url("/loop"), .redirects = 3), "redirects");
    ASSERT_CONTAINS(FAILURE(url("/to-ftp"), .redirects = 3, .timeout_ms = 5000), "\"ftp\"");
}
END_TEST

START_TEST(what_is_read_is_bounded_and_whole)
{
    ck_assert_uint_eq(gem_http_body(gem_http(url("/"), .body_limit = 5)).size, 5);
    ck_assert_str_eq(FAILURE(url("/"), .body_limit = 4), "LimitError: the response is longer than 4 bytes");
    ASSERT_CONTAINS(FAILURE(url("/endless-body")), "LimitError: the response is longer than 4194304");
    ASSERT_CONTAINS(FAILURE(url("/endless-headers")), "LimitError: the response's headers");
    ASSERT_CONTAINS(FAILURE(url("/cut")), "HttpError");
    ck_assert_str_eq(FAILURE(url("/stall"), .timeout_ms = 100),
                     "HttpError: the exchange took more than 100 ms (timeout_ms)");
}
END_TEST

START_TEST(a_gzip_body_is_whole_and_bounded_or_is_named_as_bad)
{
    ck_assert_uint_eq(gem_http_body(gem_http(url("/gzip/whole"), .body_limit = 2000)).size, 2000);
    ASSERT_CONTAINS(mock_notes(), "Accept-Encoding: gzip\r\n");
    ck_assert_uint_eq(gem_http_body(gem_http(url("/gzip/twice"))).size, 4000);
    ck_assert_uint_eq(gem_http_body(gem_http(url("/gzip/whole"), .method = "HEAD")).size, 0);
    ASSERT_CONTAINS(FAILURE(url("/gzip/whole"), .body_limit = 1999), "LimitError: the response is longer");
    ASSERT_CONTAINS(FAILURE(url("/gzip/cut")), "HttpError: the response's body is not valid gzip: it is cut");
    for (const char *const *how = GEM_LIST("/gzip/changed", "/gzip/junk", "/gzip/text"); *how != NULL; how++)
        ASSERT_CONTAINS(FAILURE(url(*how)), "HttpError: the response's body is not valid gzip");
    ck_assert_uint_eq(gem_http_body(gem_http(url("/gzip/listed"))).size, 2000);
    ASSERT_CONTAINS(FAILURE(url("/gzip/layers")), "Content-Encoding \"gzip, gzip\"");
    ASSERT_CONTAINS(FAILURE(url("/gzip/br")), "Content-Encoding \"br\"");
}
END_TEST

START_TEST(lua_keeps_repeated_headers)
{
    const char *code = test_format("gem.mode 'manual'\n"
                                   "local response = gem.http '%s'\n"
                                   "print(response.headers.link, response.headers['set-cookie'])\n"
                                   "print(table.unpack(response.header_lists['set-cookie']))",
                                   url("/repeats"));

    ck_assert_str_eq(
        test_succeeded(TEST_RUN(test_built("gempool"), "--home", gem_test_home(test), "shell", "-e", code),
                       "shell"),
        "<a>, <b>\ta=1; Expires=Fri, 1 Jan 2100\na=1; Expires=Fri, 1 Jan 2100\tb=2\n");
}
END_TEST

START_TEST(bad_requests_are_refused_before_anything_is_sent)
{
    ASSERT_CONTAINS(FAILURE(url("/"), .headers = GEM_LIST("X-Name", "a\r\nX-Admin: 1")), "control character");
    ASSERT_CONTAINS(FAILURE(url("/"), .headers = GEM_LIST("X: y", "a")), "not a header's name");
    ASSERT_CONTAINS(FAILURE(url("/"), .headers = GEM_LIST("X-Name")), "has no value");
    ASSERT_CONTAINS(FAILURE(url("/"), .headers = GEM_LIST("content-length", "1")), "set for you");
    ASSERT_CONTAINS(FAILURE(url("/"), .method = "GET /"), "not a method");
    ASSERT_CONTAINS(FAILURE(url("/a\nb")), "control character");
    ASSERT_CONTAINS(FAILURE(test_format("file://%s", test_folder())), "begins with http");
    ASSERT_CONTAINS(FAILURE(url(test_format("/users/%s/mail", gem_url_escape("..")))), "as a segment");
    ASSERT_CONTAINS(FAILURE(url("/users/.?all=1")), "as a segment");
    ASSERT_CONTAINS(FAILURE(NULL), "begins with http");
    ASSERT_CONTAINS(FAILURE(url("/"), .body = gem_int(1)), "TypeError");
    ASSERT_CONTAINS(FAILURE(url("/"), .method = "POST", .redirects = 1), "can follow redirects");
    ASSERT_CONTAINS(FAILURE(url("/"), .timeout_ms = -1), "RangeError");
    gem_begin();
    ASSERT_CONTAINS(FAILURE(url("/")), "UsageError: gem_http cannot be called inside a transaction");
    ck_assert_str_eq(mock_notes(), "");
}
END_TEST

START_TEST(https_checks_the_certificate)
{
    const char *certificate = test_format("%s/certificate.pem", test_folder());
    const char *key = test_format("%s/key.pem", test_folder());
    int secure = test_free_ports(1);
    const char *address = test_format("https://127.0.0.1:%d/?key=secret", secure);

    ck_assert_ptr_null(strstr(FAILURE(address), "secret"));
    test_succeeded(TEST_RUN("openssl", "req", "-x509", "-newkey", "ed25519", "-nodes", "-subj", "/CN=mock",
                            "-addext", "subjectAltName=IP:127.0.0.1", "-keyout", key, "-out", certificate),
                   "openssl req");

    struct test_process server =
        test_spawn(GEM_LIST("openssl", "s_server", "-www", "-accept", test_format("127.0.0.1:%d", secure),
                            "-cert", certificate, "-key", key));
    WAIT_UNTIL(test_port_answers(secure));
    ASSERT_CONTAINS(FAILURE(address), "certificate");
    ck_assert_int_eq(gem_http_status(gem_http(address, .ca_file = certificate)), 200);
    kill(server.pid, SIGKILL);
    test_finish(server);
}
END_TEST

static gem_object *submit(const char *kind, const char *path)
{
    gem_begin();

    gem_object *task = gem_submit(kind, url(path), .application = "caller");
    ck_assert(gem_commit());
    return task;
}

static const char *error_of(gem_object *task)
{
    gem_test_look(test);
    return test_format("%s: %s", gem_task_error(task), gem_task_error_message(task));
}

static bool has_libcurl(void)
{
    pid_t gem = test_home_pid(&(struct test_home){.path = gem_test_home(test)}, "tasks-all");
    const char *maps = test_read_file(test_format("/proc/%d/maps", (int)gem));

    ASSERT_CONTAINS(maps, "libgempool");
    return strstr(maps, "libcurl") != NULL;
}

START_TEST(tasks_load_libcurl_on_first_use_and_overlap_their_waits)
{
    gem_object *tasks[CROWD];

    /* The server answers none until all have arrived. */
    pthread_barrier_init(&crowd, NULL, CROWD);
    for (int i = 0; i < CROWD; i++)
        tasks[i] = submit("fetch", "/crowd");
    ck_assert(!has_libcurl());
    ck_assert_int_eq(gem_test_run_tasks(test), CROWD);
    ck_assert(has_libcurl());
    gem_test_look(test);
    for (int i = 0; i < CROWD; i++)
        ck_assert_str_eq(gem_as_string(gem_task_result(tasks[i])), "hello");
}
END_TEST

START_TEST(a_gem_refuses_it_in_every_transaction)
{
    gem_object *unforked = submit("unforked", "/");
    gem_object *transacting = submit("transact", "/");

    gem_test_run_tasks(test);
    ASSERT_CONTAINS(error_of(unforked), "UsageError: gem_http cannot be called inside a transaction");
    ASSERT_CONTAINS(error_of(transacting), "UsageError: gem_http cannot be called inside a transaction");
    ASSERT_STATUS(gem_test_post(gem_test_new_visitor(test), "/fetch", test_format("url=%s", url("/"))), 500);
    ASSERT_CONTAINS(gem_test_log(test), "gem_http cannot be called in a request");
    ck_assert_str_eq(mock_notes(), "");
}
END_TEST

START_TEST(a_wait_ends_at_the_tasks_timeout_and_the_gems_stop)
{
    gem_test_restart(test, NULL, GEM_LIST("stop-timeout=8s"));

    gem_object *hasty = submit("hasty", "/stall");
    gem_test_run_tasks(test);
    ASSERT_CONTAINS(error_of(hasty), "Timeout");
    ck_assert_ptr_null(strstr(gem_test_log(test), "hangs"));

    mock_forget();
    gem_object *patient = submit("fetch", "/stall");
    gem_test_release_tasks(test, true);
    WAIT_UNTIL(mock_notes()[0] != '\0');
    gem_stop_server(gem_test_home(test), "tasks", NULL);
    ck_assert_str_eq(error_of(patient), "HttpError: gave up, because the gem is stopping");
}
END_TEST

Suite *test_suite(void)
{
    Suite *suite = suite_create("clients/http");
    TCase *tests = test_case(suite, "http");

    tcase_add_checked_fixture(tests, start, stop);
    tcase_add_test(tests, requests_are_sent_as_given_and_responses_read);
    tcase_add_test(tests, redirects_are_followed_only_when_asked_and_only_to_http);
    tcase_add_test(tests, what_is_read_is_bounded_and_whole);
    tcase_add_test(tests, a_gzip_body_is_whole_and_bounded_or_is_named_as_bad);
    tcase_add_test(tests, lua_keeps_repeated_headers);
    tcase_add_test(tests, bad_requests_are_refused_before_anything_is_sent);
    tcase_add_test(tests, https_checks_the_certificate);
    tcase_add_test(tests, tasks_load_libcurl_on_first_use_and_overlap_their_waits);
    tcase_add_test(tests, a_gem_refuses_it_in_every_transaction);
    tcase_add_test(tests, a_wait_ends_at_the_tasks_timeout_and_the_gems_stop);
    return suite;
}
