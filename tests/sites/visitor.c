/* Adds the cookie to requests, and takes it from replies. */
#include "tests/sites/visitor.h"

#include <fcntl.h>
#include <signal.h>
#include <sys/stat.h>
#include <unistd.h>

#include "db/core/clock.h"
#include "fcgi-worker/app/test_controls.h"

static int64_t club_now_ms;

void serve_club(int gems, const char *const *settings)
{
    site_serve(test_home_new(), test_built("tests/sites/.libs/club.so"), gems, settings);
}

void club_advance_clock(int64_t ms)
{
    int fd =
        open(test_format("%s/" TEST_CONTROLS_FILE, site.home->path), O_WRONLY | O_CREAT | O_CLOEXEC, 0600);

    club_now_ms += ms;
    ck_assert_int_eq(pwrite(fd, &club_now_ms, sizeof club_now_ms, offsetof(struct test_controls, now_ms)),
                     sizeof club_now_ms);
    close(fd);
}

void serve_club_with_clock(int gems, const char *const *settings)
{
    site.home = test_home_new();
    mkdir(site.home->path, 0700);
    club_now_ms = 0;
    club_advance_clock(clock_wall_ms());
    site_serve(site.home, test_built("tests/sites/.libs/club.so"), gems, settings);
}

struct visitor *visitor_new(void)
{
    return visitor_copy(&(struct visitor){.cookie = ""});
}

struct visitor *visitor_copy(const struct visitor *visitor)
{
    struct visitor *copy = talloc(test_context(), struct visitor);

    *copy = (struct visitor){http_client_new(site.home->http_port), visitor->cookie};
    return copy;
}

void visitor_send(struct visitor *visitor, const char *line, const char *headers, const char *body)
{
    bool form = body[0] != '\0' && strstr(headers, "Content-Type") == NULL;

    http_send(visitor->client, line,
              test_format("%s%sCookie: other=1; %s\r\n", headers,
                          form ? "Content-Type: application/x-www-form-urlencoded\r\n" : "", visitor->cookie),
              body);
}

struct http_reply visitor_receive(struct visitor *visitor)
{
    struct http_reply reply = http_receive(visitor->client);
    const char *cookie = strstr(reply.head, "Set-Cookie: ");

    if (cookie != NULL) {
        cookie += strlen("Set-Cookie: ");
        visitor->cookie =
            strstr(cookie, "Max-Age=0") != NULL ? "" : test_format("%.*s", (int)strcspn(cookie, ";"), cookie);
    }
    return reply;
}

struct http_reply visit_with(struct visitor *visitor, const char *line, const char *headers, const char *body)
{
    visitor_send(visitor, line, headers, body);
    return visitor_receive(visitor);
}

struct http_reply visit(struct visitor *visitor, const char *line)
{
    return visit_with(visitor, line, "", "");
}

long value_of(struct http_reply reply)
{
    ASSERT_CONTAINS(http_ok(reply), "\"value\":");
    return number_in_text(reply.body, "value");
}

int visitor_send_to(const struct visitor *visitor, int gem, const char *line)
{
    int method_size = (int)strcspn(line, " ");
    int fd = site_connect(gem);

    PEER_SEND(fd, PEER_REQUEST("", test_format("REQUEST_METHOD=%.*s", method_size, line),
                               test_format("REQUEST_URI=%s", line + method_size + 1),
                               test_format("HTTP_COOKIE=%s", visitor->cookie)));
    return fd;
}

void kill_and_restart_site(void)
{
    pid_t *pids = talloc_array(test_context(), pid_t, (unsigned)site.gems + 3);
    int count = 0;

    pids[count++] = test_home_pid(site.home, "supervisor");
    pids[count++] = test_home_pid(site.home, "stone");
    pids[count++] = test_home_pid(site.home, SITE_NAME "-maintenance");
    for (int gem = 0; gem < site.gems; gem++)
        pids[count++] = site_gem_pid(gem);
    /* Stopped first, so that none of them gets to exit in order on seeing another die. */
    for (int i = 0; i < count; i++)
        ck_assert(pids[i] > 0 && kill(pids[i], SIGSTOP) == 0);
    for (int i = count - 1; i >= 0; i--)
        ck_assert_int_eq(kill(pids[i], SIGKILL), 0);
    for (int i = 0; i < count; i++)
        WAIT_UNTIL(!test_process_alive(pids[i]));
    GEMPOOL_OK(site.home, "start", SITE_NAME);
}
