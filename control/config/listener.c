/* Binds TCP ports, and chooses between them and unix sockets. */
#include "control/config/listener.h"

#include <errno.h>
#include <fcntl.h>
#include <netdb.h>
#include <stdio.h>
#include <string.h>
#include <sys/socket.h>
#include <unistd.h>

#include "control/base/failure.h"
#include "control/base/text.h"
#include "control/config/sockets.h"

static void set_option(int fd, int option, int value)
{
    setsockopt(fd, SOL_SOCKET, option, &value, sizeof value);
}

/*
 * Lets a new listener bind the port of the one that it replaces. SO_REUSEPORT is set only for that moment:
 * left on, it would let two homes share a port without any error.
 */
static void allow_overlap(int fd, int beside, bool allowed)
{
    if (beside >= 0) {
        set_option(fd, SO_REUSEPORT, allowed);
        set_option(beside, SO_REUSEPORT, allowed);
    }
}

int listener_open(const char *address, const char *port, int beside)
{
    const struct addrinfo hints = {.ai_flags = AI_NUMERICHOST | AI_NUMERICSERV, .ai_socktype = SOCK_STREAM};
    struct addrinfo *found;
    int code = getaddrinfo(address, port, &hints, &found);

    if (code != 0) {
        failure_set("cannot listen on %s port %s: %s", address, port, gai_strerror(code));
        errno = EINVAL;
        return -1;
    }
    int fd = socket(found->ai_family, SOCK_STREAM | SOCK_NONBLOCK | SOCK_CLOEXEC, 0);
    int reason = errno;
    if (fd >= 0) {
        set_option(fd, SO_REUSEADDR, 1);
        allow_overlap(fd, beside, true);
        reason = bind(fd, found->ai_addr, found->ai_addrlen) == 0 && listen(fd, SOMAXCONN) == 0 ? 0 : errno;
        allow_overlap(fd, beside, false);
    }
    freeaddrinfo(found);
    if (fd >= 0 && reason == 0)
        return fd;
    if (fd >= 0)
        close(fd);
    failure_set("cannot listen on %s port %s: %s", address, port, strerror(reason));
    errno = reason;
    return -1;
}

int listener_of_gem(const struct server *server, const char *port, int beside)
{
    const char *address = json_text(server->settings, "bind");

    return sockets_folder(address) != NULL ? socket_open(server, port) : listener_open(address, port, beside);
}

int listener_inherit(const struct server *server, const char *port, int old, const char *old_bind)
{
    char *path = socket_path(NULL, server, port);
    int fd = -1;

    /* A socket's file may have been removed from under it, by a cleaner of /tmp for one. */
    if (!text_equal(json_text(server->settings, "bind"), old_bind) || (path != NULL && !socket_is_ours(path)))
        fd = listener_of_gem(server, port, old);
    else if ((path == NULL || socket_permit(server, path)) && (fd = fcntl(old, F_DUPFD_CLOEXEC, 0)) < 0)
        failure_set("cannot share port %s: %s", port, strerror(errno));

    int reason = errno;
    talloc_free(path);
    errno = reason;
    return fd;
}

int listener_free_port(int from)
{
    for (int port = from; port <= UINT16_MAX; port++) {
        char text[16];
        snprintf(text, sizeof text, "%d", port);
        int fd = listener_open("127.0.0.1", text, -1);
        if (fd >= 0) {
            close(fd);
            return port;
        }
    }
    return 0;
}

const char *listener_reachable(const char *address)
{
    if (text_equal(address, "0.0.0.0"))
        return "127.0.0.1";
    return text_equal(address, "::") ? "::1" : address;
}
