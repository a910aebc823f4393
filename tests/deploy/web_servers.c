/* The bank behind private instances of Apache, lighttpd and Caddy, set up by docs/web-servers.md. */
#include <signal.h>
#include <sys/socket.h>

#include "tests/deploy/host.h"

struct web_server {
    const char *language; /* of its blocks in the manual */
    const char *frame;    /* the rest of a configuration */
    const char *command;
    bool takes_chunks;
};

static const struct web_server servers[] = {
    {"apache",
     "ServerName 127.0.0.1\nListen 127.0.0.1:@PORT\nDefaultRuntimeDir @FOLDER\nPidFile @FOLDER/pid\n"
     "ErrorLog /dev/stderr\nUser www-data\nGroup www-data\nMaxKeepAliveRequests 0\n"
     "Define modules /usr/lib/apache2/modules\n"
     "LoadModule mpm_event_module ${modules}/mod_mpm_event.so\n"
     "LoadModule authz_core_module ${modules}/mod_authz_core.so\n"
     "LoadModule slotmem_shm_module ${modules}/mod_slotmem_shm.so\n"
     "LoadModule proxy_module ${modules}/mod_proxy.so\n"
     "LoadModule proxy_fcgi_module ${modules}/mod_proxy_fcgi.so\n"
     "LoadModule proxy_balancer_module ${modules}/mod_proxy_balancer.so\n"
     "LoadModule lbmethod_bybusyness_module ${modules}/mod_lbmethod_bybusyness.so\n"
     "<VirtualHost *:@PORT>\n@SNIPPET</VirtualHost>\n",
     "apache2 -d . -f config -DFOREGROUND", true},
    {"lighttpd",
     "server.bind = \"127.0.0.1\"\nserver.port = @PORT\nserver.document-root = \"@FOLDER\"\n"
     "server.upload-dirs = (\"@FOLDER\")\nserver.max-keep-alive-requests = 60000\n@SNIPPET",
     "lighttpd -D -f config", true},
    {"caddyfile", "{\nadmin off\nauto_https off\n}\nhttp://:@PORT {\nbind 127.0.0.1\n@SNIPPET}\n",
     "env HOME=$PWD XDG_CONFIG_HOME=$PWD XDG_DATA_HOME=$PWD caddy run --adapter caddyfile --config config",
     false},
};

/* The next fenced block in a language, moving *text past it. */
static const char *next_block(const char **text, const char *language)
{
    const char *fence = test_format("```%s\n", language);

    ASSERT_CONTAINS(*text, fence);
    const char *start = strstr(*text, fence) + strlen(fence);
    *text = strstr(start, "```");
    return test_format("%.*s", (int)(*text - start), start);
}

/* For sockets, the second block takes the place of the first one's lines with an address. */
static const char *snippet_for(const char *language, bool sockets)
{
    const char *manual = test_read_file(test_source("docs/web-servers.md"));
    char *lines = test_format("%s", next_block(&manual, language));
    const char *instead = next_block(&manual, language);
    const char *snippet = "";

    for (const char *line; (line = strsep(&lines, "\n")) != NULL;) {
        if (!sockets || strstr(line, "127.0.0.1") == NULL) {
            snippet = test_format("%s%s\n", snippet, line);
        } else {
            snippet = test_format("%s%s", snippet, instead);
            instead = "";
        }
    }
    return snippet;
}

static struct test_process start_web_server(const struct web_server *server, bool sockets,
                                            struct test_home *home)
{
    const char *folder = site_file("web");
    const char *config = replaced(server->frame, "@SNIPPET", snippet_for(server->language, sockets));

    home->http_port = test_free_ports(1);
    home->url = test_format("http://127.0.0.1:%d", home->http_port);
    /* By way of marks, since a port or a path may have 9002 in it. */
    config = replaced(replaced(config, "9001", "@FIRST"), "9002", "@SECOND");
    config = replaced(config, "@FIRST", number(home->first_port));
    config = replaced(config, "@SECOND", number(home->first_port + 1));
    config = replaced(config, "/run/gempool", socket_folder());
    config = replaced(replaced(config, "@PORT", number(home->http_port)), "@FOLDER", folder);
    ck_assert_int_eq(mkdir(folder, 0755), 0);
    test_write_file(site_file("web/config"), config);

    /* In a session of its own, because Apache signals its whole process group as it stops. */
    struct test_process process = test_spawn((const char *const[]){
        "sh", "-ec", test_format("cd '%s'; exec setsid %s", folder, server->command), NULL});
    WAIT_UNTIL(test_port_answers(home->http_port) || !test_process_alive(process.pid));
    ck_assert_msg(test_process_alive(process.pid), "%s: %s", server->command,
                  test_read_file(process.err_path));
    return process;
}

#define ASK(home, path, ...) CURL("-w", " %{http_code}", test_format("%s%s", (home)->url, path), __VA_ARGS__)

static void use_the_bank(const struct test_home *home)
{
    ck_assert_str_eq(ASK(home, "/accounts", "-d", "count=3&balance=100"), "{\"accounts\":3} 200");
    ASSERT_CONTAINS(ASK(home, "/transfer", "-H", "Content-Type: application/json", "-d",
                        "{\"from\":1,\"to\":2,\"amount\":30}"),
                    " 200");
    ASSERT_CONTAINS(ASK(home, "/transfer?from=1&to=2&amount=71", "-d", ""), "\"} 422");
    ck_assert_str_eq(ASK(home, "/accounts/2", "-G"), "{\"id\":2,\"balance\":130} 200");
    ASSERT_CONTAINS(ASK(home, "/accounts/4", "-G"), "\"} 404");
    ASSERT_CONTAINS(ASK(home, "/total", "-I"), "\r\n\r\n 200");
    ck_assert_str_eq(ASK(home, "/total", "-G"), "{\"accounts\":3,\"total\":300} 200");
}

/* What did arrive would be a whole transfer, of the wrong amount. */
static void cut_a_transfer_short(const struct test_home *home, const char *framing)
{
    const char *request = test_format("POST /transfer HTTP/1.1\r\nHost: bank\r\nConnection: close\r\n"
                                      "Content-Type: application/x-www-form-urlencoded\r\n"
                                      "%sfrom=1&to=2&amount=1",
                                      framing);
    int fd = peer_connect(home->http_port);
    char piece[4096];

    ck_assert(peer_send(fd, request, strlen(request)));
    shutdown(fd, SHUT_WR);
    while (read(fd, piece, sizeof piece) > 0) {
    }
    close(fd);
    ck_assert_str_eq(ASK(home, "/accounts/2", "-G"), "{\"id\":2,\"balance\":130} 200");
}

static const char *body_of(size_t size)
{
    SHELL("seq 1000000 | head -c %zu >'%s'", size, site_file("body"));
    return test_format("@%s", site_file("body"));
}

static void look_in_the_mirror(const struct web_server *server, const struct test_home *home)
{
    const char *plain = "Content-Type: text/plain";

    GEMPOOL_OK(home, "register", "bank", "--app", test_built("tests/deploy/.libs/mirror.so"), "--set",
               "body-limit=300K", "--set", "application=mirror", "--set", "share-home=yes");
    GEMPOOL_OK(home, "restart");
    const char *reply = ASK(home, "/words/a%2Fb%20%C3%A9%25%3F?query=x%26y", "-i", "-XPUT", "-H",
                            "Authorization: Bearer key", "-H", "X-Forwarded-For: 192.0.2.1", "-d", "a=1");
    ASSERT_CONTAINS(reply, "X-Mirror: clear\r\n");
    ASSERT_CONTAINS(reply, "{\"word\":\"a/b é%?\",\"query\":\"x&y\",\"authorization\":\"Bearer key\","
                           "\"address\":\"127.0.0.1\",\"size\":3} 200");

    const char *body = body_of(200000);
    const char *echoed = test_format("%s 200", test_read_file(body + 1));
    reply = ASK(home, "/echo", "-H", plain, "--data-binary", body);
    ck_assert_msg(strcmp(reply, echoed) == 0, "a large body came back as: %.300s", reply);
    reply = ASK(home, "/echo", "-H", plain, "-H", "Transfer-Encoding: chunked", "--data-binary", body);
    ck_assert_msg(strcmp(reply, server->takes_chunks ? echoed : " 502") == 0,
                  "a chunked body came back as: %.300s", reply);
    ASSERT_CONTAINS(ASK(home, "/echo", "-H", plain, "--data-binary", body_of(2000000)),
                    "(body-limit)\"} 413");
}

START_TEST(the_manuals_snippet_serves_the_bank)
{
    bool sockets = _i % 2 == 1;
    struct test_home *home = home_with(BANK, 2);

    search_sbin();
    open_test_folder();
    if (sockets)
        GEMPOOL_OK(home, "register", "bank", "--set", bind_to_sockets());
    GEMPOOL_OK(home, "start");
    struct test_process web = start_web_server(&servers[_i / 2], sockets, home);

    use_the_bank(home);
    cut_a_transfer_short(home, "Content-Length: 21\r\n\r\n");
    cut_a_transfer_short(home, "Transfer-Encoding: chunked\r\n\r\n15\r\n");
    restart_under_load(home, home->http_port);
    look_in_the_mirror(&servers[_i / 2], home);
    kill(web.pid, SIGTERM);
    test_finish(web);
}
END_TEST

Suite *test_suite(void)
{
    Suite *suite = suite_create("deploy/web_servers");

    tcase_add_loop_test(test_case(suite, "snippets"), the_manuals_snippet_serves_the_bank, 0,
                        2 * sizeof servers / sizeof *servers);
    return suite;
}
