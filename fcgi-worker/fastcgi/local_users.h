/*
 * Which of this host's users may connect. A gem believes what its peer says of a request, the client's
 * address included, so only a web server may be that peer.
 */
#ifndef FCGI_WORKER_FASTCGI_LOCAL_USERS_H
#define FCGI_WORKER_FASTCGI_LOCAL_USERS_H

#include <sys/types.h>
#include <talloc.h>

struct local_users;

/* Root, this process's user, and those of a list such as "www-data,101" that exist. NULL for "*": anyone. */
struct local_users *local_users_new(TALLOC_CTX *owner, const char *list);

enum local_verdict {
    LOCAL_ADMITTED, /* as is any peer on another host */
    LOCAL_REFUSED,  /* it belongs to *user */
    LOCAL_GONE,     /* it has closed its socket, which then has no owner */
    LOCAL_UNKNOWN   /* the kernel does not tell who owns sockets */
};

enum local_verdict local_users_judge(const struct local_users *users, int fd, uid_t *user);

#endif
