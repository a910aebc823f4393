/* The test's side of stops.lua, for a site of one gem whose application is in test_folder(). */
#ifndef TESTS_LUA_STOPS_H
#define TESTS_LUA_STOPS_H

#include <sys/stat.h>
#include <unistd.h>

#include "tests/system/site.h"

/* Puts a file of tests/lua beside the application, under that name. */
static inline void copy_lua_file(const char *source, const char *name)
{
    test_write_file(site_file(name), test_read_file(test_source(test_format("tests/lua/%s", source))));
}

/* Serves a file of tests/lua, with one more setting or NULL. The page cache is so small that reads miss. */
static inline void serve_with_stops(const char *source, const char *setting)
{
    struct test_home *home = test_home_new();

    mkdir(home->path, 0700);
    test_write_file(test_format("%s/stone.conf", home->path), "page-cache-size = 16K\n");
    copy_lua_file("stops.lua", "stops.lua");
    copy_lua_file(source, "app.lua");
    site_serve(home, site_file("app.lua"), 1,
               SETTINGS("maintenance=no", test_format("app.folder=%s", test_folder()), setting));
}

/* As much of the gem's log as a failure's message has room for. */
static inline const char *end_of_log(void)
{
    const char *log = site_gem_log(0);

    return strlen(log) > 2000 ? log + strlen(log) - 2000 : log;
}

/* Sends a request, and returns its connection once its handler has reached the stop. */
static inline int send_to_stop(const char *line, const char *stop)
{
    int before = site_lines(stop);
    int fd = site_send(0, line);

    WAIT_UNTIL(site_lines(stop) > before || peer_has_input(fd));
    ck_assert_msg(site_lines(stop) > before, "%s: %.500s\n%s", line, peer_read(fd).text, end_of_log());
    return fd;
}

static inline void let_go(const char *stop)
{
    test_write_file(site_file(test_format("%s.go", stop)), "");
}

/* Reads a whole CGI response, and closes the connection. */
static inline char *response_on(int fd)
{
    char *response = peer_read(fd).text;

    close(fd);
    return response;
}

/* The same, but it returns the body, and fails the test unless the status is 200. */
static inline const char *body_on(int fd)
{
    const char *response = response_on(fd);
    const char *status = strstr(response, "Status: ");
    const char *body = strstr(response, "\r\n\r\n");

    ck_assert_msg(body != NULL && (status == NULL || strncmp(status, "Status: 200", 11) == 0), "%.500s\n%s",
                  response, end_of_log());
    return body + 4;
}

static inline const char *body_of(const char *line)
{
    return body_on(site_send(0, line));
}

#endif
