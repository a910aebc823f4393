/* Matches peers against networks. IPv4 is kept as IPv6 maps it, which is how a listener on :: sees it. */
#include "fcgi-worker/fastcgi/peers.h"

#include <arpa/inet.h>
#include <stdlib.h>
#include <string.h>

#include "db/core/log.h"

#define SEPARATORS ", \t\r\n"

enum {
    ADDRESS_BITS = 128,
    IPV4_BITS = 32,
    IPV4_OFFSET = (ADDRESS_BITS - IPV4_BITS) / 8
};

struct network {
    struct in6_addr address;
    int bits;
};

struct fcgi_peers {
    size_t count;
    struct network *networks;
};

static struct in6_addr mapped(struct in_addr four)
{
    struct in6_addr six = {.s6_addr = {[IPV4_OFFSET - 2] = 0xff, 0xff}};

    memcpy(six.s6_addr + IPV4_OFFSET, &four, sizeof four);
    return six;
}

static bool read_network(char *text, struct network *network)
{
    const char *host = strsep(&text, "/");
    struct in_addr four;
    int width = ADDRESS_BITS;

    if (inet_pton(AF_INET, host, &four) == 1) {
        network->address = mapped(four);
        width = IPV4_BITS;
    } else if (inet_pton(AF_INET6, host, &network->address) != 1) {
        return false;
    }
    if (text != NULL && (text[0] == '\0' || text[strspn(text, "0123456789")] != '\0'))
        return false;

    long bits = text != NULL ? strtol(text, NULL, 10) : width;
    if (bits > width)
        return false;
    network->bits = ADDRESS_BITS - width + (int)bits;
    return true;
}

struct fcgi_peers *fcgi_peers_parse(TALLOC_CTX *owner, const char *list)
{
    struct fcgi_peers *peers = must(talloc_zero(owner, struct fcgi_peers));
    char *text = must(talloc_strdup(peers, list));
    bool valid = true;
    char *rest;

    for (char *each = strtok_r(text, SEPARATORS, &rest); valid && each != NULL;
         each = strtok_r(NULL, SEPARATORS, &rest)) {
        peers->networks = must(talloc_realloc(peers, peers->networks, struct network, peers->count + 1));
        valid = read_network(each, &peers->networks[peers->count++]);
    }
    if (!valid || peers->count == 0)
        TALLOC_FREE(peers);
    return peers;
}

static bool holds(const struct network *network, const struct in6_addr *address)
{
    int whole = network->bits / 8;
    int rest = network->bits % 8;

    return memcmp(&network->address, address, (size_t)whole) == 0 &&
           (rest == 0 || (network->address.s6_addr[whole] ^ address->s6_addr[whole]) >> (8 - rest) == 0);
}

bool fcgi_peers_admit(const struct fcgi_peers *peers, int fd, char spelled[INET6_ADDRSTRLEN])
{
    union {
        struct sockaddr any;
        struct sockaddr_in four;
        struct sockaddr_in6 six;
    } peer = {.six = {0}};

    spelled[0] = '\0';
    if (getpeername(fd, &peer.any, &(socklen_t){sizeof peer}) != 0)
        return false;
    if (peer.any.sa_family == AF_UNIX)
        return true;

    struct in6_addr address = peer.any.sa_family == AF_INET ? mapped(peer.four.sin_addr) : peer.six.sin6_addr;
    for (size_t i = 0; i < peers->count; i++) {
        if (holds(&peers->networks[i], &address))
            return true;
    }
    if (IN6_IS_ADDR_V4MAPPED(&address))
        inet_ntop(AF_INET, address.s6_addr + IPV4_OFFSET, spelled, INET6_ADDRSTRLEN);
    else
        inet_ntop(AF_INET6, &address, spelled, INET6_ADDRSTRLEN);
    return false;
}
