/* Who can reach a gem: unix sockets in place of ports, and the list of web servers. */
#include <arpa/inet.h>
#include <signal.h>
#include <sys/socket.h>

#include "tests/deploy/host.h"

static const char *socket_of(const struct test_home *home)
{
    return test_format("%s/" SITE_NAME "-%d.sock", socket_folder(), home->first_port);
}

static struct test_home *serve_on_sockets(void)
{
    open_test_folder();
    site_serve(test_home_new(), BANK, 2, SETTINGS(bind_to_sockets()));
    return site.home;
}

static struct stat status_of(const char *path)
{
    struct stat status;

    ck_assert_int_eq(lstat(path, &status), 0);
    return status;
}

START_TEST(nginx_reaches_sockets_and_a_restart_fails_no_request)
{
    umask(077);
    const struct test_home *home = serve_on_sockets();

    ck_assert(!test_port_answers(home->first_port));
    ck_assert_int_eq(status_of(socket_folder()).st_mode, S_IFDIR | 0755);
    ck_assert_int_eq(status_of(socket_of(home)).st_mode, S_IFSOCK | 0666);
    restart_under_load(home, home->http_port);

    GEMPOOL_OK(home, "register", SITE_NAME, "--set", test_format("socket-group=%u", getgid()));
    GEMPOOL_OK(home, "restart");
    ck_assert_int_eq(status_of(socket_of(home)).st_mode, S_IFSOCK | 0660);
}
END_TEST

START_TEST(a_leftover_or_lost_socket_is_made_again)
{
    const struct test_home *home = serve_on_sockets();
    pid_t supervisor = test_home_pid(home, "supervisor");

    kill(supervisor, SIGKILL);
    WAIT_UNTIL(!test_process_alive(supervisor));
    GEMPOOL_OK(home, "start");
    http_ok(http_ask(site.client, "POST /counter"));

    SHELL("rm -r '%s'", socket_folder());
    GEMPOOL_OK(home, "restart");
    ck_assert_str_eq(http_ok(http_ask(site.client, "POST /counter")), "{\"value\":2}");
}
END_TEST

START_TEST(a_socket_in_use_or_another_file_is_left_alone)
{
    const struct test_home *home = serve_on_sockets();
    const struct test_home *other = test_home_new();
    const char *file = test_format("%s/" SITE_NAME "-1.sock", socket_folder());

    GEMPOOL_OK(other, "register", SITE_NAME, "--app", BANK, "--ports", number(home->first_port), "--set",
               bind_to_sockets());
    ASSERT_FAILS(GEMPOOL(other, "start"), 1, "Address already in use");
    http_ok(http_ask(site.client, "POST /counter"));

    test_write_file(file, "precious");
    GEMPOOL_OK(other, "register", SITE_NAME, "--ports", "1");
    ASSERT_FAILS(GEMPOOL(other, "start"), 1, "File exists");
    ck_assert_str_eq(test_read_file(file), "precious");

    SHELL("chmod 600 '%s'; ln -sf '%s' '%s'", file, file, socket_of(home));
    ASSERT_FAILS(GEMPOOL(home, "restart"), 1, "File exists");
    ck_assert_int_eq(status_of(file).st_mode, S_IFREG | 0600);
}
END_TEST

START_TEST(a_folder_that_will_not_do_is_refused)
{
    const struct test_home *home = home_with(BANK, 1);

    ASSERT_FAILS(GEMPOOL(home, "register", "bank", "--set", "bind=unix:sockets"), 2, "whole path");
    ASSERT_FAILS(GEMPOOL(home, "register", "bank", "--set", "bind=unix:/a;b"), 2, "whole path");
    ASSERT_FAILS(GEMPOOL(home, "register", "bank", "--set", test_format("%s/%080d", bind_to_sockets(), 0)), 1,
                 "too long for a socket");
    ASSERT_FAILS(GEMPOOL(home, "register", "bank", "--set", "socket-group=no-such-group"), 1, "no group");
    GEMPOOL_OK(home, "register", "bank", "--set", bind_to_sockets());
    ASSERT_FAILS(GEMPOOL(home, "nginx-config", "bank", "--upstream-host", "gems"), 1, "no other host");
    SHELL("mkdir -m 777 '%s'", socket_folder());
    ASSERT_FAILS(GEMPOOL(home, "start"), 1, "another user could replace");
}
END_TEST

/* Whether the first gem answers a peer with this loopback address. */
static bool admits(const struct test_home *home, const char *peer)
{
    struct sockaddr_in from = {.sin_family = AF_INET, .sin_addr.s_addr = inet_addr(peer)};
    struct sockaddr_in to = {.sin_family = AF_INET,
                             .sin_port = htons((uint16_t)home->first_port),
                             .sin_addr.s_addr = htonl(INADDR_LOOPBACK)};
    int fd = socket(AF_INET, SOCK_STREAM | SOCK_CLOEXEC, 0);

    ck_assert_int_eq(bind(fd, (struct sockaddr *)&from, sizeof from), 0);
    ck_assert_int_eq(connect(fd, (struct sockaddr *)&to, sizeof to), 0);
    bool answered =
        peer_send_bytes(fd, site_request("POST /counter", NULL)) && peer_read(fd).type == FCGI_END_REQUEST;
    close(fd);
    return answered;
}

START_TEST(only_the_listed_web_servers_are_answered)
{
    const struct test_home *home = home_with(BANK, 1);

    setenv("FCGI_WEB_SERVER_ADDRS", "127.0.0.2, ::1,127.0.1.16/28", 1);
    GEMPOOL_OK(home, "start");
    ck_assert(admits(home, "127.0.0.2") && admits(home, "127.0.1.16") && admits(home, "127.0.1.31"));
    ck_assert(!admits(home, "127.0.0.1") && !admits(home, "127.0.0.20"));
    ck_assert(!admits(home, "127.0.1.15") && !admits(home, "127.0.1.32"));
    ASSERT_CONTAINS(test_read_file(test_format("%s/log/bank-%d.log", home->path, home->first_port)),
                    "refusing a connection from 127.0.0.1,");

    GEMPOOL_OK(home, "register", "bank", "--set", "web-servers=127.0.0.1");
    GEMPOOL_OK(home, "restart");
    ck_assert(!admits(home, "127.0.0.2"));
    ASSERT_CONTAINS(peer_ask(peer_connect(home->first_port), site_request("GET /counter", NULL)),
                    "{\"value\":3}");
}
END_TEST

START_TEST(a_list_that_cannot_be_read_stops_the_start)
{
    static const char *const lists[] = {"web.example", "127.0.0.1,127.0.0.1/33", ","};
    const struct test_home *home = home_with(BANK, 1);

    setenv("FCGI_WEB_SERVER_ADDRS", lists[_i], 1);
    ASSERT_FAILS(GEMPOOL(home, "start"), 1, "FCGI_WEB_SERVER_ADDRS must list IP addresses");
}
END_TEST

START_TEST(the_list_does_not_apply_to_sockets)
{
    setenv("FCGI_WEB_SERVER_ADDRS", "127.0.0.2", 1);
    serve_on_sockets();
    http_ok(http_ask(site.client, "POST /counter"));
}
END_TEST

Suite *test_suite(void)
{
    Suite *suite = suite_create("deploy/listeners");
    TCase *sockets = test_case(suite, "sockets");
    TCase *peers = test_case(suite, "peers");

    tcase_add_test(sockets, nginx_reaches_sockets_and_a_restart_fails_no_request);
    tcase_add_test(sockets, a_leftover_or_lost_socket_is_made_again);
    tcase_add_test(sockets, a_socket_in_use_or_another_file_is_left_alone);
    tcase_add_test(sockets, a_folder_that_will_not_do_is_refused);
    tcase_add_test(peers, only_the_listed_web_servers_are_answered);
    tcase_add_loop_test(peers, a_list_that_cannot_be_read_stops_the_start, 0, 3);
    tcase_add_test(peers, the_list_does_not_apply_to_sockets);
    return suite;
}
