/* Reads and spells addresses, and opens their sockets. */
#include "db/core/address.h"

#include <arpa/inet.h>
#include <errno.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

bool address_make(struct address *address, const char *host, long port)
{
    bool v6 = strchr(host, ':') != NULL;
    int family = v6 ? AF_INET6 : AF_INET;
    void *number = v6 ? (void *)&address->socket.v6.sin6_addr : (void *)&address->socket.v4.sin_addr;

    memset(address, 0, sizeof *address);
    if (port < 1 || port > UINT16_MAX || inet_pton(family, host, number) != 1)
        return false;
    address->port = (unsigned)port;
    address->socket.any.sa_family = (sa_family_t)family;
    *(v6 ? &address->socket.v6.sin6_port : &address->socket.v4.sin_port) = htons((uint16_t)port);
    inet_ntop(family, number, address->host, sizeof address->host);
    snprintf(address->text, sizeof address->text, v6 ? "[%s]:%hu" : "%s:%hu", address->host, (uint16_t)port);
    return true;
}

bool address_parse(struct address *address, const char *text)
{
    const char *colon = text != NULL ? strrchr(text, ':') : NULL;
    char host[INET6_ADDRSTRLEN];

    if (colon == NULL || colon[1 + strspn(colon + 1, "0123456789")] != '\0')
        return false;

    int brackets = text[0] == '[' && colon[-1] == ']';
    int size = snprintf(host, sizeof host, "%.*s", (int)(colon - text) - 2 * brackets, text + brackets);
    return size < (int)sizeof host && brackets == (strchr(host, ':') != NULL) &&
           address_make(address, strcmp(host, "localhost") == 0 ? "127.0.0.1" : host,
                        strtol(colon + 1, NULL, 10));
}

bool address_is_loopback(const struct address *address)
{
    return strncmp(address->host, "127.", strlen("127.")) == 0 || strcmp(address->host, "::1") == 0;
}

bool address_is_wildcard(const struct address *address)
{
    return strcmp(address->host, "0.0.0.0") == 0 || strcmp(address->host, "::") == 0;
}

static int open_socket(const struct address *address, bool listens)
{
    int fd = socket(address->socket.any.sa_family, SOCK_STREAM | SOCK_CLOEXEC | SOCK_NONBLOCK, 0);
    socklen_t size = sizeof address->socket;

    if (fd < 0)
        return -1;
    if (listens ? setsockopt(fd, SOL_SOCKET, SO_REUSEADDR, &(int){1}, sizeof(int)) == 0 &&
                      bind(fd, &address->socket.any, size) == 0 && listen(fd, SOMAXCONN) == 0
                : connect(fd, &address->socket.any, size) == 0 || errno == EINPROGRESS)
        return fd;

    int cause = errno;
    close(fd);
    errno = cause;
    return -1;
}

int address_listen(const struct address *address)
{
    return open_socket(address, true);
}

int address_connect(const struct address *address)
{
    return open_socket(address, false);
}
