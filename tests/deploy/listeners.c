/* Who can reach a gem: unix sockets in place of ports, the list of web servers, and this host's users. */
#include <arpa/inet.h>
#include <grp.h>
#include <ifaddrs.h>
#include <netdb.h>
#include <pwd.h>
#include <signal.h>
#include <sys/socket.h>
#include <sys/un.h>
#include <sys/wait.h>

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

/* One of this host's IPv4 addresses: if it has any besides loopback's, such a one. */
static const char *other_address(void)
{
    char spelled[INET_ADDRSTRLEN] = "127.0.0.2";
    struct ifaddrs *all;

    ck_assert_int_eq(getifaddrs(&all), 0);
    for (const struct ifaddrs *each = all; each != NULL; each = each->ifa_next) {
        if (each->ifa_addr != NULL && each->ifa_addr->sa_family == AF_INET &&
            strcmp(each->ifa_name, "lo") != 0)
            getnameinfo(each->ifa_addr, sizeof(struct sockaddr_in), spelled, sizeof spelled, NULL, 0,
                        NI_NUMERICHOST);
    }
    freeifaddrs(all);
    return test_format("%s", spelled);
}

/* To the first gem, at an address or with NULL at its unix socket. */
static int connect_to(const struct test_home *home, const char *address)
{
    struct sockaddr_un path = {.sun_family = AF_UNIX};
    struct addrinfo local = {
        .ai_family = AF_UNIX, .ai_addr = (struct sockaddr *)&path, .ai_addrlen = sizeof path};
    struct addrinfo *to = &local;

    snprintf(path.sun_path, sizeof path.sun_path, "%s/bank-%d.sock", socket_folder(), home->first_port);
    if (address != NULL && getaddrinfo(address, number(home->first_port),
                                       &(struct addrinfo){.ai_flags = AI_NUMERICHOST}, &to) != 0)
        return -1;

    int fd = socket(to->ai_family, SOCK_STREAM, 0);
    return connect(fd, to->ai_addr, to->ai_addrlen) == 0 ? fd : -1;
}

/* A process of that user asks to count. Returns whether it was answered, if it waits for that. */
static bool count_as(const char *name, const struct test_home *home, const char *address, bool waits)
{
    const struct passwd *user = getpwnam(name);
    struct buffer request = site_request("POST /counter", NULL);
    int status;
    char byte;

    ck_assert_ptr_nonnull(user);

    pid_t child = fork();
    if (child == 0) {
        int fd = setgroups(0, NULL) == 0 && setgid(user->pw_gid) == 0 && setuid(user->pw_uid) == 0
                     ? connect_to(home, address)
                     : -1;
        if (fd < 0)
            _exit(2);
        _exit(send(fd, request.data, request.size, MSG_NOSIGNAL) > 0 && waits && read(fd, &byte, 1) == 1);
    }
    ck_assert_int_eq(waitpid(child, &status, 0), child);
    ck_assert_msg(WIFEXITED(status) && WEXITSTATUS(status) < 2, "%s could not connect", name);
    return WEXITSTATUS(status) == 1;
}

START_TEST(of_this_hosts_users_only_the_web_servers_is_answered)
{
    const char *const ways[][2] = {{"bind=127.0.0.1", "127.0.0.1"},
                                   {test_format("bind=%s", other_address()), other_address()},
                                   {bind_to_sockets(), NULL},
                                   {"bind=::1", "::1"},
                                   {"bind=::", "127.0.0.1"}};
    const struct test_home *home = home_with(BANK, 1);
    const char *address = ways[_i][1];

    open_test_folder();
    GEMPOOL_OK(home, "register", "bank", "--set", ways[_i][0]);
    GEMPOOL_OK(home, "start");
    ck_assert(!count_as("daemon", home, address, true) && !count_as("nobody", home, address, true));
    ck_assert(count_as("www-data", home, address, true) && count_as("root", home, address, true));
    ASSERT_CONTAINS(test_read_file(test_format("%s/log/bank-%d.log", home->path, home->first_port)),
                    "refusing a connection from the user 1 of this host");

    GEMPOOL_OK(home, "register", "bank", "--set",
               _i % 2 == 0 ? "web-server-users=65534" : "web-server-users=*");
    GEMPOOL_OK(home, "restart");
    ck_assert(count_as("nobody", home, address, true));
    ck_assert(count_as("www-data", home, address, true) == (_i % 2 == 1));
}
END_TEST

/* The kernel then says that its socket is root's, and the request is still there to be read. */
START_TEST(a_user_who_closes_before_the_gem_accepts_is_not_served)
{
    const struct test_home *home = home_with(BANK, 1);

    GEMPOOL_OK(home, "start");

    pid_t gem = bank_gem(home, 0);
    kill(gem, SIGSTOP);
    count_as("daemon", home, "127.0.0.1", false);
    kill(gem, SIGCONT);
    ASSERT_CONTAINS(peer_ask(peer_connect(home->first_port), site_request("POST /counter", NULL)),
                    "{\"value\":1}");
}
END_TEST

static struct test_process serve_project(struct test_home *home)
{
    home->http_port = test_free_ports(1);
    home->url = test_format("http://127.0.0.1:%d", home->http_port);
    return GEMPOOL_SPAWN(home, "serve", site_file("project/app.lua"), "--listen", number(home->http_port),
                         "--set", test_format("static=%s", site_file("project/static")));
}

/* The test's folder is closed to others, as /root is. */
START_TEST(roots_serve_has_unprivileged_workers_that_reach_its_static_files)
{
    struct test_home *home = test_home_new();

    SHELL("cd '%s'; umask 022; mkdir -p project/static; echo plain >project/static/a.txt; seq 99999 >large",
          test_folder());
    test_write_file(site_file("project/app.lua"),
                    "require 'gempool'.route('POST', '/', function(request) return request.body end)");

    struct test_process serve = serve_project(home);
    WAIT_UNTIL(test_port_answers(home->http_port) || !test_process_alive(serve.pid));
    ck_assert_msg(test_process_alive(serve.pid), "%s", test_read_file(serve.err_path));
    ck_assert_str_eq(CURL(test_format("%s/static/a.txt", home->url)), "plain\n");
    ck_assert(strcmp(CURL(home->url, "-H", "Content-Type: text/plain", "--data-binary",
                          test_format("@%s", site_file("large"))),
                     test_read_file(site_file("large"))) == 0);

    pid_t master = test_home_pid(home, "app.nginx/nginx");
    ck_assert_str_eq(
        SHELL("for pid in $(cat /proc/%d/task/*/children); do stat -c %%U /proc/$pid; done", master),
        "www-data\n");
    kill(serve.pid, SIGINT);
    test_succeeded(test_finish(serve), "serve");

    SHELL("chmod 700 '%s'", site_file("project/static"));
    ASSERT_FAILS(test_finish(serve_project(home)), 1, "project/static is closed to them");
}
END_TEST

static bool has_ipv6_loopback(void)
{
    struct sockaddr_in6 loopback = {.sin6_family = AF_INET6, .sin6_addr = IN6ADDR_LOOPBACK_INIT};
    int fd = socket(AF_INET6, SOCK_STREAM, 0);
    bool has = fd >= 0 && bind(fd, (struct sockaddr *)&loopback, sizeof loopback) == 0;

    if (fd >= 0)
        close(fd);
    return has;
}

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
    if (!can_change_user("which of this host's users may connect"))
        return suite;

    TCase *users = test_case(suite, "users");
    tcase_add_loop_test(users, of_this_hosts_users_only_the_web_servers_is_answered, 0,
                        has_ipv6_loopback() ? 5 : 3);
    tcase_add_test(users, a_user_who_closes_before_the_gem_accepts_is_not_served);
    tcase_add_test(users, roots_serve_has_unprivileged_workers_that_reach_its_static_files);
    return suite;
}
