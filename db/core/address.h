/* A numeric IP address and a port, as the members of a cluster name one another. */
#ifndef DB_CORE_ADDRESS_H
#define DB_CORE_ADDRESS_H

#include <netinet/in.h>
#include <stdbool.h>

struct address {
    char text[INET6_ADDRSTRLEN + sizeof "[]:65535"]; /* ADDR:PORT, always spelled the same way */
    char host[INET6_ADDRSTRLEN];
    unsigned port;
    union {
        struct sockaddr any;
        struct sockaddr_in v4;
        struct sockaddr_in6 v6;
    } socket;
};

/* Both return false for a host that is not numeric, or a port that is not from 1 to 65535. */
bool address_make(struct address *address, const char *host, long port);
bool address_parse(struct address *address, const char *text);

bool address_is_loopback(const struct address *address);
bool address_is_wildcard(const struct address *address);

/* A non-blocking listener, or a socket that has begun to connect. -1 with errno. */
int address_listen(const struct address *address);
int address_connect(const struct address *address);

#endif
