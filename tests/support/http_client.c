/*
 * Speaks just enough HTTP/1.1 for replies that have a Content-Length. Threads use neither Check nor talloc.
 */
#include "tests/support/http_client.h"

#include <arpa/inet.h>
#include <netinet/tcp.h>
#include <pthread.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/socket.h>
#include <unistd.h>

struct http_client {
    int port;
    int fd;
    bool head;
    char *data;
    size_t size;
    size_t capacity;
};

struct worker {
    struct load *load;
    struct http_client *client;
    unsigned seed;
    pthread_t thread;
};

struct load {
    load_step *step;
    long limit;
    int connections;
    struct worker *workers;
    atomic_long started;
    atomic_long done;
    atomic_long failures;
    atomic_bool stopping;
    char first_failure[300];
};

static void hang_up(struct http_client *client)
{
    if (client->fd >= 0)
        close(client->fd);
    client->fd = -1;
}

static int end_client(struct http_client *client)
{
    hang_up(client);
    free(client->data);
    return 0;
}

struct http_client *http_client_new(int port)
{
    struct http_client *client = talloc(test_context(), struct http_client);

    *client = (struct http_client){.port = port, .fd = -1};
    talloc_set_destructor(client, end_client);
    return client;
}

static void dial(struct http_client *client)
{
    struct sockaddr_in address = {.sin_family = AF_INET,
                                  .sin_port = htons((uint16_t)client->port),
                                  .sin_addr.s_addr = htonl(INADDR_LOOPBACK)};
    struct timeval patience = {.tv_sec = 30};

    client->fd = socket(AF_INET, SOCK_STREAM | SOCK_CLOEXEC, 0);
    setsockopt(client->fd, IPPROTO_TCP, TCP_NODELAY, &(int){1}, sizeof(int));
    setsockopt(client->fd, SOL_SOCKET, SO_RCVTIMEO, &patience, sizeof patience);
    setsockopt(client->fd, SOL_SOCKET, SO_SNDTIMEO, &patience, sizeof patience);
    if (connect(client->fd, (struct sockaddr *)&address, sizeof address) != 0)
        hang_up(client);
}

void http_send(struct http_client *client, const char *line, const char *headers, const char *body)
{
    char *text;

    if (headers[0] == '\0' && body[0] != '\0')
        headers = "Content-Type: application/x-www-form-urlencoded\r\n";

    int size = asprintf(&text, "%s HTTP/1.1\r\nHost: 127.0.0.1\r\n%sContent-Length: %zu\r\n\r\n%s", line,
                        headers, strlen(body), body);
    if (size < 0)
        abort();
    if (client->fd < 0)
        dial(client);
    client->head = strncmp(line, "HEAD ", 5) == 0;

    /* A failure shows when the reply is read, which may have been sent early, as a 413 is. */
    send(client->fd, text, (size_t)size, MSG_NOSIGNAL);
    free(text);
}

static bool read_more(struct http_client *client)
{
    if (client->capacity - client->size < 4096) {
        char *larger = realloc(client->data, client->capacity * 2 + 8192);
        if (larger == NULL)
            abort();
        client->data = larger;
        client->capacity = client->capacity * 2 + 8192;
    }

    ssize_t size = recv(client->fd, client->data + client->size, client->capacity - client->size - 1, 0);
    if (size <= 0) {
        hang_up(client);
        return false;
    }
    client->size += (size_t)size;
    client->data[client->size] = '\0';
    return true;
}

struct http_reply http_receive(struct http_client *client)
{
    static const struct http_reply none = {0, "", "no whole reply came", 0};
    char *blank;

    client->size = 0;
    do {
        if (!read_more(client))
            return none;
    } while ((blank = strstr(client->data, "\r\n\r\n")) == NULL);
    blank[2] = '\0';

    const char *length = strcasestr(client->data, "\r\nContent-Length:");
    size_t size = length == NULL || client->head ? 0 : strtoul(strchr(length, ':') + 1, NULL, 10);
    size_t start = (size_t)(blank - client->data) + 4;
    while (client->size < start + size) {
        if (!read_more(client))
            return none;
    }
    if (strcasestr(client->data, "\r\nConnection: close") != NULL)
        hang_up(client);
    return (struct http_reply){(int)strtol(client->data + strlen("HTTP/1.1 "), NULL, 10), client->data,
                               client->data + start, client->size - start};
}

struct http_reply http_ask(struct http_client *client, const char *format, ...)
{
    char line[1024];
    va_list arguments;

    va_start(arguments, format);
    vsnprintf(line, sizeof line, format, arguments);
    va_end(arguments);
    http_send(client, line, "", "");
    return http_receive(client);
}

const char *http_ok(struct http_reply reply)
{
    ck_assert_msg(reply.status == 200, "status %d: %.500s", reply.status, reply.body);
    return reply.body;
}

long number_in_text(const char *text, const char *name)
{
    char key[64];
    int size = snprintf(key, sizeof key, "\"%s\":", name);
    const char *found = strstr(text, key);

    return found != NULL ? strtol(found + size, NULL, 10) : -1;
}

static void *work(void *data)
{
    struct worker *worker = data;
    struct load *load = worker->load;

    while (!load->stopping && load->started++ < load->limit) {
        load->step(load, worker->client, &worker->seed);
        load->done++;
    }
    return NULL;
}

struct load *load_start(int port, int connections, long limit, load_step *step)
{
    struct load *load = talloc_zero(test_context(), struct load);

    load->step = step;
    load->limit = limit;
    load->connections = connections;
    load->workers = talloc_array(load, struct worker, (unsigned)connections);
    for (int i = 0; i < connections; i++) {
        struct worker *worker = &load->workers[i];
        *worker = (struct worker){.load = load, .client = http_client_new(port), .seed = (unsigned)i + 1};
        ck_assert_int_eq(pthread_create(&worker->thread, NULL, work, worker), 0);
    }
    return load;
}

void load_fail(struct load *load, struct http_reply reply)
{
    if (load->failures++ == 0)
        snprintf(load->first_failure, sizeof load->first_failure, "status %d: %s", reply.status, reply.body);
}

void load_await(struct load *load, long steps)
{
    long target = load->done + steps;

    ck_assert_msg(target <= load->limit, "the load has reached its limit");
    WAIT_UNTIL(load->done >= target);
}

long load_finish(struct load *load)
{
    for (int i = 0; i < load->connections; i++)
        pthread_join(load->workers[i].thread, NULL);
    ck_assert_msg(load->failures == 0, "%ld of %ld requests failed, the first with %s", (long)load->failures,
                  (long)load->done, load->first_failure);
    return load->done;
}

long load_stop(struct load *load)
{
    load->stopping = true;
    return load_finish(load);
}
