/*
 * The ceiling: the least that a libfcgi worker can do for kept-alive connections. It checks nothing, trusts
 * nginx to send each request whole, and answers a constant the size of a bank account. Usage: ceiling PORT
 */
#include <arpa/inet.h>
#include <err.h>
#include <fcgiapp.h>
#include <netinet/tcp.h>
#include <signal.h>
#include <stdlib.h>
#include <sys/epoll.h>
#include <sys/socket.h>
#include <unistd.h>

static const char reply[] = "Status: 200 OK\r\nContent-Type: application/json\r\nContent-Length: 29\r\n\r\n"
                            "{\"id\":5000,\"balance\":1000000}";

static void watch(int epoll, int fd)
{
    if (epoll_ctl(epoll, EPOLL_CTL_ADD, fd, &(struct epoll_event){.events = EPOLLIN, .data.fd = fd}) != 0)
        err(1, "epoll_ctl");
}

static int listen_on(const char *port)
{
    struct sockaddr_in address = {.sin_family = AF_INET,
                                  .sin_port = htons((uint16_t)strtol(port, NULL, 10)),
                                  .sin_addr.s_addr = htonl(INADDR_LOOPBACK)};
    int fd = socket(AF_INET, SOCK_STREAM, 0);

    /* Accepted sockets inherit TCP_NODELAY. */
    if (fd < 0 || setsockopt(fd, SOL_SOCKET, SO_REUSEADDR, &(int){1}, sizeof(int)) != 0 ||
        setsockopt(fd, IPPROTO_TCP, TCP_NODELAY, &(int){1}, sizeof(int)) != 0 ||
        bind(fd, (struct sockaddr *)&address, sizeof address) != 0 || listen(fd, 1024) != 0)
        err(1, "cannot listen on port %s", port);
    return fd;
}

/* One read and one write. At the end of the connection, the library closes it. */
static void serve(int fd)
{
    FCGX_Request request;

    FCGX_InitRequest(&request, -1, 0);
    request.ipcFd = fd;
    request.keepConnection = 1;
    FCGX_Detach(&request);
    if (FCGX_Accept_r(&request) == 0) {
        FCGX_PutStr(reply, sizeof reply - 1, request.out);
        FCGX_Finish_r(&request);
    }
}

int main(int argc, char **argv)
{
    struct epoll_event events[128];
    int epoll = epoll_create1(0);

    if (argc != 2)
        errx(2, "usage: ceiling PORT");
    if (epoll < 0 || FCGX_Init() != 0)
        err(1, "cannot start");
    signal(SIGTERM, SIG_DFL);

    int listener = listen_on(argv[1]);
    watch(epoll, listener);
    for (;;) {
        int count = epoll_wait(epoll, events, sizeof events / sizeof events[0], -1);
        for (int i = 0; i < count; i++) {
            if (events[i].data.fd == listener)
                watch(epoll, accept(listener, NULL, NULL));
            else
                serve(events[i].data.fd);
        }
    }
}
