/* Sends the load generator's requests, and reads their replies. */
#include "bench/generator/client.h"

#include <arpa/inet.h>
#include <err.h>
#include <netinet/tcp.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>

uint16_t client_port;

long now_ns(void)
{
    struct timespec now;

    clock_gettime(CLOCK_MONOTONIC, &now);
    return now.tv_sec * 1000000000 + now.tv_nsec;
}

void client_connect(struct client *client)
{
    struct sockaddr_in address = {
        .sin_family = AF_INET, .sin_port = htons(client_port), .sin_addr.s_addr = htonl(INADDR_LOOPBACK)};

    client->fd = socket(AF_INET, SOCK_STREAM, 0);
    if (client->fd < 0 || setsockopt(client->fd, IPPROTO_TCP, TCP_NODELAY, &(int){1}, sizeof(int)) != 0 ||
        connect(client->fd, (struct sockaddr *)&address, sizeof address) != 0)
        err(1, "cannot connect to port %d", client_port);
}

void client_send(struct client *client, const char *form, const char *path_format, ...)
{
    char path[128], text[2048];
    va_list arguments;

    va_start(arguments, path_format);
    vsnprintf(path, sizeof path, path_format, arguments);
    va_end(arguments);

    int size = form == NULL ? snprintf(text, sizeof text, "GET %s HTTP/1.1\r\nHost: bench\r\n\r\n", path)
                            : snprintf(text, sizeof text,
                                       "POST %s HTTP/1.1\r\nHost: bench\r\n%sContent-Length: %zu\r\n"
                                       "Content-Type: application/x-www-form-urlencoded\r\n\r\n%s",
                                       path, client->cookie, strlen(form), form);

    client->size = 0;
    client->sent_at = now_ns();
    if (send(client->fd, text, (size_t)size, MSG_NOSIGNAL) != size)
        err(1, "send");
}

_Noreturn void client_reject(const struct client *client)
{
    errx(1, "a wrong reply:\n%s", client->reply);
}

long number_after(const char **text, const char *label)
{
    const char *found = strstr(*text, label);

    if (found == NULL)
        return -1;
    *text = found + strlen(label);
    return strtol(*text, NULL, 10);
}

const char *client_receive(struct client *client)
{
    ssize_t size = recv(client->fd, client->reply + client->size, sizeof client->reply - 1 - client->size, 0);

    if (size <= 0)
        errx(1, "a connection ended before its reply");
    client->size += (size_t)size;
    client->reply[client->size] = '\0';

    const char *headers = client->reply;
    const char *blank = strstr(headers, "\r\n\r\n");
    if (blank == NULL)
        return NULL;

    long length = number_after(&headers, "Content-Length: ");
    if (strncmp(client->reply, "HTTP/1.1 200 ", 13) != 0 || length < 0)
        client_reject(client);
    return (long)strlen(blank + 4) >= length ? blank + 4 : NULL;
}

const char *client_await(struct client *client)
{
    const char *body = NULL;

    while (body == NULL)
        body = client_receive(client);
    return body;
}
