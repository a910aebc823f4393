/*
 * When a gem's Nth allocation fails, it answers rightly, or with a 5xx, or exits; and the bank's books hold.
 */
#include <arpa/inet.h>
#include <errno.h>

#include "tests/support/fastcgi_peer.h"
#include "tests/support/objects.h"
#include "tests/torture/disk/fixture.h"

#define FORM "CONTENT_TYPE=application/x-www-form-urlencoded"
#define JSON "CONTENT_TYPE=application/json"

static int port;

/* The least and the most that the counter can hold. */
static long least, most;

static int try_connect(void)
{
    struct sockaddr_in address = {
        .sin_family = AF_INET, .sin_port = htons((uint16_t)port), .sin_addr.s_addr = htonl(INADDR_LOOPBACK)};
    int fd = socket(AF_INET, SOCK_STREAM | SOCK_CLOEXEC, 0);

    if (connect(fd, (struct sockaddr *)&address, sizeof address) == 0)
        return fd;
    close(fd);
    return -1;
}

/* The reply, which must have the text; or NULL if the request failed. */
static const char *ask(const char *method, const char *uri, const char *type, const char *body,
                       const char *text)
{
    struct buffer request = PEER_REQUEST(body, test_format("REQUEST_METHOD=%s", method),
                                         test_format("REQUEST_URI=%s", uri), type);
    int fd = try_connect();
    struct peer_reply reply =
        fd >= 0 && peer_send_bytes(fd, request) ? peer_read(fd) : (struct peer_reply){0};

    if (fd >= 0)
        close(fd);
    if (reply.type == 0 || strncmp(reply.text, "Status: 5", strlen("Status: 5")) == 0)
        return NULL;
    if (strstr(reply.text, text) == NULL)
        trial_fail("%s %s was answered: %s", method, uri, reply.text);
    return strstr(reply.text, text) + strlen(text);
}

static void count(void)
{
    const char *said = ask("POST", "/counter", FORM, "", "{\"value\":");

    most++;
    if (said == NULL)
        return;

    long value = strtol(said, NULL, 10);
    if (value <= least || value > most)
        trial_fail("the counter is %ld, and should be from %ld to %ld", value, least + 1, most);
    least = most = value;
}

static struct test_process start_gem(const struct fault *fault)
{
    shims_preload(NULL, fault);

    struct test_process gem = GEMPOOL_SPAWN(test_repository(), "run", "bank", test_format("%d", port));
    unsetenv("LD_PRELOAD");
    WAIT_UNTIL(test_gem_pid(test_repository(), "bank", port) == gem.pid || !test_process_alive(gem.pid));
    return gem;
}

static void stop_gem(struct test_process gem)
{
    kill(gem.pid, SIGTERM);

    struct test_outcome outcome = test_finish(gem);
    /* An assertion is libfcgi's way to say that it has no memory. */
    bool gave_up =
        outcome.status == 1 || (outcome.status == 128 + SIGABRT && strstr(outcome.err, "fcgiapp.c") != NULL);
    if (outcome.status != 0 && !(gave_up && outcome.err[0] != '\0'))
        trial_fail("the gem ended with the status %d: %s", outcome.status, outcome.err);
}

static long serve_with_failure_at(long nth)
{
    struct fault *fault = fault_set(&(struct fault){1U << EVENT_ALLOCATE, .error = ENOMEM}, nth);
    struct test_process gem = start_gem(fault);

    trial_begin("an allocation fails in a gem, at %ld", nth);
    count();
    ask("POST", "/transfer", FORM, "from=1&to=2&amount=1", "Status: 200");
    ask("POST", "/transfer", JSON, "{\"from\":2,\"to\":3,\"amount\":1}", "Status: 200");
    ask("POST", "/transfer", FORM, "from=1&to=2&amount=999999999", "Status: 422");
    ask("GET", "/total", FORM, "", "{\"accounts\":3,\"total\":3000000}");
    count();
    stop_gem(gem);
    return fault->count;
}

START_TEST(a_gem_that_runs_out_of_memory_gives_no_wrong_answer)
{
    long struck = 0;

#ifdef __SANITIZE_ADDRESS__
    torture_say("skipped: AddressSanitizer has an allocator of its own");
    return;
#endif
    port = test_free_ports(1);
    /* This session keeps one stone running, which has no shim. */
    test_login(GEM_SNAPSHOT);
    gem_set_mode(GEM_TRANSACTIONLESS);
    GEMPOOL_OK(test_repository(), "register", "bank", "--app", test_built("examples/.libs/bank.so"),
               "--ports", test_format("%d", port));

    struct test_process gem = start_gem(NULL);
    ck_assert_ptr_nonnull(ask("POST", "/accounts", FORM, "count=3&balance=1000000", "Status: 200"));
    stop_gem(gem);

    long total = serve_with_failure_at(0);
    ck_assert_int_eq(least, 2);
    for (long nth = 0; (nth = trial_next_allocation(nth, total)) != 0;)
        struck += serve_with_failure_at(nth) >= nth;
    serve_with_failure_at(0);
    torture_say("an allocation fails in a gem: at %ld of %ld points", struck, total);
    ck_assert_int_gt(struck, 0);
}
END_TEST

Suite *test_suite(void)
{
    Suite *suite = suite_create("gems");

    tcase_add_test(trial_case(suite, "memory"), a_gem_that_runs_out_of_memory_gives_no_wrong_answer);
    return suite;
}
