/* Which web servers may connect: the list of FCGI_WEB_SERVER_ADDRS, which may also hold networks. */
#ifndef FCGI_WORKER_FASTCGI_PEERS_H
#define FCGI_WORKER_FASTCGI_PEERS_H

#include <netinet/in.h>
#include <stdbool.h>
#include <talloc.h>

struct fcgi_peers;

/* Reads a list such as "10.0.0.1, 10.1.0.0/16, ::1". NULL if it has no member, or a bad one. */
struct fcgi_peers *fcgi_peers_parse(TALLOC_CTX *owner, const char *list);

/*
 * Whether a connection's peer is listed; if not, its address is spelled. A unix socket's peer has no address,
 * and passes: see local_users.h.
 */
bool fcgi_peers_admit(const struct fcgi_peers *peers, int fd, char spelled[INET6_ADDRSTRLEN]);

#endif
