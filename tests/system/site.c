/* Starts the application under test, and reaches its gems one by one. */
#include "tests/system/site.h"

#include <unistd.h>

struct site site;

void site_serve(struct test_home *home, const char *module, int gems, const char *const *settings)
{
    site = (struct site){.home = home, .module = module, .gems = gems};
    test_home_serve(site.home, SITE_NAME, site.module, gems, settings);
    site.client = http_client_new(site.home->http_port);
}

void serve_bank(int gems)
{
    site_serve(test_home_new(), test_built("examples/.libs/bank.so"), gems, NULL);
}

void serve_probe(int gems, const char *const *settings)
{
    site_serve(test_home_new(), test_built("tests/system/.libs/probe.so"), gems, settings);
}

pid_t site_gem_pid(int gem)
{
    return test_gem_pid(site.home, SITE_NAME, site.home->first_port + gem);
}

char *site_gem_log(int gem)
{
    return test_read_file(
        test_format("%s/log/" SITE_NAME "-%d.log", site.home->path, site.home->first_port + gem));
}

int site_connect(int gem)
{
    return peer_connect(site.home->first_port + gem);
}

struct buffer site_request(const char *line, const char *id)
{
    static unsigned count;
    int method_size = (int)strcspn(line, " ");

    return PEER_REQUEST("", test_format("REQUEST_METHOD=%.*s", method_size, line),
                        test_format("REQUEST_URI=%s", line + method_size + 1),
                        id != NULL ? test_format("REQUEST_ID=%s", id)
                                   : test_format("REQUEST_ID=%032x", ++count));
}

int site_send(int gem, const char *line)
{
    int fd = site_connect(gem);

    PEER_SEND(fd, site_request(line, NULL));
    return fd;
}

char *site_ask(int gem, const char *line)
{
    int fd = site_send(gem, line);
    char *response = peer_read(fd).text;

    close(fd);
    return response;
}

char *site_file(const char *name)
{
    return test_format("%s/%s", test_folder(), name);
}

int site_lines(const char *name)
{
    int count = 0;

    for (const char *at = test_read_file(site_file(name)); at != NULL && *at != '\0'; at++)
        count += *at == '\n';
    return count;
}

void gate_close(const char *name)
{
    test_write_file(site_file(name), "");
}

void gate_open(const char *name)
{
    ck_assert_int_eq(unlink(site_file(name)), 0);
}
