/* examples/tasks.c, through nginx. Its HTTP tasks fetch from a thread of the test's own. */
#include <arpa/inet.h>
#include <pthread.h>
#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>

#include "tests/support/home.h"
#include "tests/support/http_client.h"

#define TIME "2030-06-01T13:00:00+01:00"

static struct {
    int listener;
    pthread_t thread;
    char keys[2][64]; /* the Idempotency-Key of the first two requests */
} origin;

static struct test_home *home;
static struct http_client *client;

static void answer(int fd, int number)
{
    char head[2048] = "";

    for (size_t size = 0; strstr(head, "\r\n\r\n") == NULL;) {
        ssize_t count = read(fd, head + size, sizeof head - 1 - size);
        if (count <= 0)
            return;
        size += (size_t)count;
    }

    const char *key = strstr(head, "Idempotency-Key: ");
    const char *body = strstr(head, "GET /time") == head ? "{\"datetime\":\"" TIME "\"}" : "a page";
    if (number < 2 && key != NULL)
        sscanf(key, "Idempotency-Key: %63s", origin.keys[number]);
    dprintf(fd, "HTTP/1.1 %d -\r\nConnection: close\r\nContent-Length: %zu\r\n\r\n%s",
            number == 0 ? 503 : 200, strlen(body), body);
}

/* It fails its first request. */
static void *serve_origin(void *data)
{
    for (int number = 0, fd; (fd = accept4(origin.listener, NULL, NULL, SOCK_CLOEXEC)) >= 0; number++) {
        answer(fd, number);
        close(fd);
    }
    return data;
}

static int start_origin(void)
{
    struct sockaddr_in address = {.sin_family = AF_INET, .sin_addr.s_addr = htonl(INADDR_LOOPBACK)};

    origin.listener = socket(AF_INET, SOCK_STREAM | SOCK_CLOEXEC, 0);
    ck_assert(bind(origin.listener, (struct sockaddr *)&address, sizeof address) == 0 &&
              listen(origin.listener, 16) == 0 &&
              getsockname(origin.listener, (struct sockaddr *)&address, &(socklen_t){sizeof address}) == 0 &&
              pthread_create(&origin.thread, NULL, serve_origin, NULL) == 0);
    return ntohs(address.sin_port);
}

static void serve_example(const char *page_setting, const char *time_setting)
{
    const char *module = test_built("examples/.libs/tasks.so");

    /* libcurl would send even a request for loopback to a proxy that the environment names. */
    setenv("no_proxy", "127.0.0.1", 1);
    home = test_home_new();
    GEMPOOL_OK(home, "register", "worker", "--app", module, "--resources", "a", "--set", "temp-space=2M",
               "--set", page_setting, "--set", time_setting);
    GEMPOOL_OK(home, "start", "worker");
    test_home_serve(home, "web", module, 1, NULL);
    client = http_client_new(home->http_port);
}

static const char *run(const char *kind)
{
    return test_format("%s", http_ok(http_ask(client, "POST /tasks/%s?wait=20&argument=hello", kind)));
}

START_TEST(each_kind_of_task_ends_as_it_should_in_one_gem)
{
    static const char *const kinds[][3] = {
        {"simple", "\"state\":\"done\",\"attempts\":1,\"result\":1,", ""},
        {"fast", "\"result\":\"hello\"", ""},
        {"status", "\"queued\":0,\"done\":1}", ""},
        {"warning", "\"result\":\"resumed\"", "Warning"},
        {"halt", "\"result\":\"resumed\"", "Halt"},
        {"breakpoint", "\"result\":\"resumed\"", "Breakpoint"},
        {"error", "\"failed\",\"attempts\":2,\"result\":null,\"error\":\"Error\"", "asked to fail"},
        {"internal-server-error", "\"error\":\"Fumbled\"", "the handler of Fumbled failed too"},
        {"stack-overflow", "\"error\":\"AlmostOutOfStack\"", "AlmostOutOfStack"},
        {"out-of-memory-temp", "\"error\":\"AlmostOutOfMemory\"", "AlmostOutOfMemory"},
        {"out-of-memory-persistent", "\"attempts\":1,\"result\":4194304", ""},
        {"simple", "\"result\":2,", ""}};

    serve_example("app.unused=1", "app.unused=1");

    pid_t gem = test_home_pid(home, "worker-a");
    for (size_t i = 0; i < sizeof kinds / sizeof kinds[0]; i++) {
        ASSERT_CONTAINS(run(kinds[i][0]), kinds[i][1]);
        ASSERT_CONTAINS(test_read_file(test_format("%s/log/worker-a.log", home->path)), kinds[i][2]);
    }
    ck_assert_int_eq(number_in_text(run("status"), "pid"), gem);
    ck_assert_int_eq(http_ask(client, "POST /tasks/nothing").status, 404);
    ck_assert_int_eq(http_ask(client, "GET /tasks/nothing").status, 404);

    struct http_reply accepted = http_ask(client, "POST /tasks/fast");
    const char *id = test_format("%.32s", accepted.body + strlen("{\"id\":\""));
    ck_assert_int_eq(accepted.status, 202);
    WAIT_UNTIL(strstr(http_ok(http_ask(client, "GET /tasks/%s", id)), "\"done\"") != NULL);
}
END_TEST

START_TEST(http_tasks_fetch_and_retry_under_one_idempotency_key)
{
    int port = start_origin();

    serve_example(test_format("app.page-url=http://127.0.0.1:%d/page", port),
                  test_format("app.time-url=http://127.0.0.1:%d/time", port));

    const char *page = run("http");
    ASSERT_CONTAINS(page, "\"attempts\":2,\"result\":\"a page\"");
    ASSERT_CONTAINS(run("time-in-london"), "\"result\":\"" TIME "\"");
    shutdown(origin.listener, SHUT_RDWR);
    pthread_join(origin.thread, NULL);
    close(origin.listener);
    ASSERT_CONTAINS(page, test_format("\"id\":\"%s\"", origin.keys[0]));
    ck_assert_str_eq(origin.keys[1], origin.keys[0]);
}
END_TEST

Suite *test_suite(void)
{
    Suite *suite = suite_create("tasks/example");
    TCase *tests = test_case(suite, "example");

    tcase_add_test(tests, each_kind_of_task_ends_as_it_should_in_one_gem);
    tcase_add_test(tests, http_tasks_fetch_and_retry_under_one_idempotency_key);
    return suite;
}
