/*
 * Each port has a datagram socket in run/. A datagram carries two descriptors: the web server's connection,
 * and a file in memory with the FastCGI records that had been read from it.
 */
#include "fcgi-worker/scheduler/handover.h"

#include <errno.h>
#include <sodium.h>
#include <stdio.h>
#include <sys/mman.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <sys/un.h>
#include <unistd.h>

#include "db/core/log.h"
#include "fcgi-worker/fastcgi/connection.h"

enum {
    CONNECTION,
    RECORDS,
    DESCRIPTORS,
    NAME_BYTES = 5 /* in hex, they fit the room that a home's path leaves for a socket's name */
};

struct handover {
    struct fcgi_server *server;
    struct sockaddr_un address;
    struct stat bound;
    int fd;
    struct watch *watch;
};

struct datagram {
    struct msghdr header;
    struct iovec content;
    char byte;
    _Alignas(struct cmsghdr) char control[CMSG_SPACE(DESCRIPTORS * sizeof(int))];
};

static void prepare(struct datagram *datagram)
{
    *datagram = (struct datagram){.header = {.msg_iov = &datagram->content,
                                             .msg_iovlen = 1,
                                             .msg_control = datagram->control,
                                             .msg_controllen = sizeof datagram->control},
                                  .content = {&datagram->byte, 1}};
}

static void adopt(const struct handover *handover, const int *fds)
{
    struct stat file;
    void *records = fstat(fds[RECORDS], &file) == 0
                        ? mmap(NULL, (size_t)file.st_size, PROT_READ, MAP_PRIVATE, fds[RECORDS], 0)
                        : MAP_FAILED;

    if (records == MAP_FAILED) {
        log_error("cannot read a request that the old gem passed on: %s", strerror(errno));
        close(fds[CONNECTION]);
    } else {
        fcgi_connection_adopt(handover->server, fds[CONNECTION],
                              (struct slice){records, (size_t)file.st_size});
        munmap(records, (size_t)file.st_size);
    }
    close(fds[RECORDS]);
}

static void receive(void *data, uint32_t events)
{
    const struct handover *handover = data;
    struct datagram datagram;
    int fds[DESCRIPTORS];

    (void)events;
    for (prepare(&datagram); recvmsg(handover->fd, &datagram.header, MSG_CMSG_CLOEXEC) > 0;
         prepare(&datagram)) {
        const struct cmsghdr *control = CMSG_FIRSTHDR(&datagram.header);
        size_t size = control != NULL ? control->cmsg_len - CMSG_LEN(0) : 0;
        if (size > 0)
            memcpy(fds, CMSG_DATA(control), size);
        /* Fewer than two descriptors arrive if this gem has reached its limit of open files. */
        if (size == sizeof fds)
            adopt(handover, fds);
        else if (size > 0)
            close(fds[CONNECTION]);
    }
}

static int close_handover(struct handover *handover)
{
    struct stat now;

    TALLOC_FREE(handover->watch);
    /* While the socket is open, no other file can have its inode. */
    if (stat(handover->address.sun_path, &now) == 0 && now.st_ino == handover->bound.st_ino)
        unlink(handover->address.sun_path);
    close(handover->fd);
    return 0;
}

struct handover *handover_open(TALLOC_CTX *owner, struct loop *loop, const struct launch *launch,
                               struct fcgi_server *server)
{
    struct handover *handover = must(talloc(owner, struct handover));
    const char *label = must(talloc_asprintf(handover, "%s-%s", launch->name, launch->port));
    const char *path = handover->address.sun_path;
    uint8_t hash[crypto_generichash_BYTES];
    char name[2 * NAME_BYTES + 1];

    *handover = (struct handover){.server = server,
                                  .address.sun_family = AF_UNIX,
                                  .fd = socket(AF_UNIX, SOCK_DGRAM | SOCK_CLOEXEC | SOCK_NONBLOCK, 0)};
    crypto_generichash(hash, sizeof hash, (const uint8_t *)label, strlen(label), NULL, 0);
    snprintf(handover->address.sun_path, sizeof handover->address.sun_path, "%s/run/%s.h", launch->home,
             sodium_bin2hex(name, sizeof name, hash, NAME_BYTES));
    talloc_set_destructor(handover, close_handover);
    unlink(path);
    if (bind(handover->fd, (struct sockaddr *)&handover->address, sizeof handover->address) == 0 &&
        chmod(path, 0600) == 0 && stat(path, &handover->bound) == 0)
        handover->watch = loop_watch(handover, loop, handover->fd, EPOLLIN, receive, handover);
    else
        log_warning("cannot take requests over from an old gem, at %s: %s", path, strerror(errno));
    return handover;
}

void handover_stop_receiving(struct handover *handover)
{
    /* From here on a send fails, even this gem's own. */
    shutdown(handover->fd, SHUT_RD);
    TALLOC_FREE(handover->watch);
    receive(handover, 0);
}

static bool send_descriptors(int fd, const int *fds)
{
    struct datagram datagram;

    prepare(&datagram);

    struct cmsghdr *control = must(CMSG_FIRSTHDR(&datagram.header));
    control->cmsg_len = CMSG_LEN(DESCRIPTORS * sizeof *fds);
    control->cmsg_level = SOL_SOCKET;
    control->cmsg_type = SCM_RIGHTS;
    memcpy(CMSG_DATA(control), fds, DESCRIPTORS * sizeof *fds);
    return sendmsg(fd, &datagram.header, MSG_NOSIGNAL) > 0;
}

bool handover_send(struct handover *handover, struct fcgi_request *request)
{
    struct buffer records = {.owner = handover};
    const int fds[DESCRIPTORS] = {[CONNECTION] = fcgi_connection_restate(request, &records),
                                  [RECORDS] = memfd_create("request", MFD_CLOEXEC)};
    int fd = socket(AF_UNIX, SOCK_DGRAM | SOCK_CLOEXEC | SOCK_NONBLOCK, 0);
    bool sent = fd >= 0 && fds[RECORDS] >= 0 &&
                connect(fd, (struct sockaddr *)&handover->address, sizeof handover->address) == 0 &&
                write(fds[RECORDS], records.data, records.size) == (ssize_t)records.size &&
                send_descriptors(fd, fds);

    talloc_free(records.data);
    if (fds[RECORDS] >= 0)
        close(fds[RECORDS]);
    if (fd >= 0)
        close(fd);
    if (sent)
        fcgi_connection_abandon(request);
    return sent;
}
