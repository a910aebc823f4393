/*
 * The command metrics. With --listen it answers two URLs by itself, one request a connection. It is not a gem
 * behind nginx, because it is wanted most when the stone, the gems or the supervisor are not there.
 */
#include <errno.h>
#include <netinet/in.h>
#include <stdio.h>
#include <string.h>
#include <sys/queue.h>
#include <sys/socket.h>
#include <unistd.h>

#include "control/base/failure.h"
#include "control/base/text.h"
#include "control/config/listener.h"
#include "control/monitor/commands.h"
#include "control/monitor/health.h"
#include "control/monitor/metrics.h"
#include "control/monitor/report.h"
#include "control/nginx/config.h"
#include "db/core/log.h"
#include "db/core/loop.h"

enum {
    /* A connection past this closes the oldest, so idle ones cannot keep a scraper out (invariant 8). */
    SCRAPE_LIMIT = 64,
    HEAD_LIMIT = 8192
};

#define PLAIN "text/plain; charset=utf-8"

struct scrape {
    TAILQ_ENTRY(scrape) link;
    struct exporter *exporter;
    int fd;
    struct watch *watch;
    char head[HEAD_LIMIT + 1];
    size_t head_size;
    const char *unsent; /* NULL until the request is whole */
};

struct exporter {
    const char *home;
    struct loop *loop;
    int listener;
    TAILQ_HEAD(, scrape) scrapes;
    int count;
    bool stopping;

    /* Requests that are read in one turn share a report, which takes seconds if the stone is frozen. */
    TALLOC_CTX *turn;
    const json_t *report;
};

static int end_scrape(struct scrape *scrape)
{
    TAILQ_REMOVE(&scrape->exporter->scrapes, scrape, link);
    scrape->exporter->count--;
    talloc_free(scrape->watch);
    close(scrape->fd);
    return 0;
}

static void reply(struct scrape *scrape, const char *status, const char *type, const char *body)
{
    scrape->unsent = text_format(
        scrape,
        "HTTP/1.1 %s\r\nContent-Type: %s\r\nContent-Length: %zu\r\nAllow: GET, HEAD\r\n"
        "Cache-Control: no-store\r\nX-Content-Type-Options: nosniff\r\nConnection: close\r\n\r\n%s",
        status, type, strlen(body), text_starts(scrape->head, "HEAD ") ? "" : body);
    watch_set(scrape->watch, EPOLLOUT);
}

static void answer(struct scrape *scrape)
{
    struct exporter *exporter = scrape->exporter;
    const char *target = scrape->head + strcspn(scrape->head, " ");
    const char *text;

    if (!text_starts(scrape->head, "GET ") && !text_starts(scrape->head, "HEAD ")) {
        reply(scrape, "405 Method Not Allowed", PLAIN, "only GET and HEAD are answered\n");
        return;
    }
    const char *path = must(talloc_strndup(scrape, target + 1, strcspn(target + 1, " ?\r\n")));
    if (!text_equal(path, "/metrics") && !text_equal(path, "/health")) {
        reply(scrape, "404 Not Found", PLAIN, "there are only /metrics and /health\n");
        return;
    }
    if (exporter->report == NULL)
        exporter->report = report_make(exporter->turn, exporter->home, NULL);
    if (exporter->report == NULL)
        reply(scrape, "503 Service Unavailable", PLAIN, text_format(scrape, "%s\n", failure()));
    else if (text_equal(path, "/metrics"))
        reply(scrape, "200 OK", "text/plain; version=0.0.4; charset=utf-8",
              metrics_spell(exporter->turn, exporter->report));
    else if (health_spell(exporter->turn, exporter->report, &text))
        reply(scrape, "200 OK", PLAIN, text);
    else
        reply(scrape, "503 Service Unavailable", PLAIN, text);
}

static ssize_t read_head(struct scrape *scrape)
{
    ssize_t size = recv(scrape->fd, scrape->head + scrape->head_size, HEAD_LIMIT - scrape->head_size, 0);

    if (size <= 0)
        return size;
    scrape->head_size += (size_t)size;
    if (strstr(scrape->head, "\n\r\n") != NULL || strstr(scrape->head, "\n\n") != NULL)
        answer(scrape);
    else if (scrape->head_size == HEAD_LIMIT)
        reply(scrape, "431 Request Header Fields Too Large", PLAIN,
              "the request is longer than 8192 bytes\n");
    return size;
}

static ssize_t send_reply(struct scrape *scrape)
{
    ssize_t size = send(scrape->fd, scrape->unsent, strlen(scrape->unsent), MSG_NOSIGNAL);

    scrape->unsent += size > 0 ? size : 0;
    /*
     * Closing with input unread would reset the connection, and could lose the reply. So the client closes.
     */
    if (scrape->unsent[0] == '\0') {
        shutdown(scrape->fd, SHUT_WR);
        watch_set(scrape->watch, EPOLLIN);
    }
    return size;
}

static void on_socket_ready(void *data, uint32_t events)
{
    struct scrape *scrape = data;
    ssize_t size = scrape->unsent == NULL      ? read_head(scrape)
                   : scrape->unsent[0] != '\0' ? send_reply(scrape)
                                               : recv(scrape->fd, scrape->head, HEAD_LIMIT, 0);

    (void)events;
    if (size == 0 || (size < 0 && errno != EAGAIN))
        talloc_free(scrape);
}

static void accept_scrape(void *data, uint32_t events)
{
    struct exporter *exporter = data;
    int fd = accept4(exporter->listener, NULL, NULL, SOCK_NONBLOCK | SOCK_CLOEXEC);

    (void)events;
    if (fd < 0)
        return;
    if (exporter->count == SCRAPE_LIMIT)
        talloc_free(TAILQ_FIRST(&exporter->scrapes));

    struct scrape *scrape = must(talloc_zero(exporter, struct scrape));
    scrape->exporter = exporter;
    scrape->fd = fd;
    scrape->watch = loop_watch(scrape, exporter->loop, fd, EPOLLIN, on_socket_ready, scrape);
    TAILQ_INSERT_TAIL(&exporter->scrapes, scrape, link);
    exporter->count++;
    talloc_set_destructor(scrape, end_scrape);
}

static void stop(void *data, int number)
{
    (void)number;
    ((struct exporter *)data)->stopping = true;
}

static int port_of(int listener)
{
    union {
        struct sockaddr any;
        struct sockaddr_in four;
        struct sockaddr_in6 six;
    } address = {.six = {0}};

    getsockname(listener, &address.any, &(socklen_t){sizeof address});
    return ntohs(address.any.sa_family == AF_INET6 ? address.six.sin6_port : address.four.sin_port);
}

static bool serve(struct invocation *invocation, struct endpoint listen)
{
    int listener = listener_open(listen.host, text_format(invocation, "%d", listen.port), -1);
    sigset_t signals;

    if (listener < 0)
        return false;

    struct loop *loop = loop_new(invocation);
    struct exporter *exporter = must(talloc(invocation, struct exporter));
    *exporter = (struct exporter){.home = invocation->home, .loop = loop, .listener = listener};
    TAILQ_INIT(&exporter->scrapes);
    sigemptyset(&signals);
    sigaddset(&signals, SIGINT);
    sigaddset(&signals, SIGTERM);
    loop_signals(exporter, loop, &signals, stop, exporter);
    loop_watch(exporter, loop, listener, EPOLLIN, accept_scrape, exporter);

    const char *address =
        endpoint_text(invocation, (struct endpoint){listener_reachable(listen.host), port_of(listener)});
    printf("Serving http://%s/metrics and http://%s/health\n", address, address);
    while (!exporter->stopping) {
        exporter->turn = must(talloc_new(exporter));
        exporter->report = NULL;
        loop_once(loop, -1);
        talloc_free(exporter->turn);
    }
    talloc_free(exporter);
    close(listener);
    return true;
}

enum status command_metrics(struct invocation *invocation)
{
    const char *address = option(invocation, "listen");
    struct endpoint listen;

    if (address != NULL)
        return endpoint_parse(invocation, address, &listen) ? status_of(serve(invocation, listen))
                                                            : STATUS_USAGE;

    const json_t *report = report_make(invocation, invocation->home, NULL);
    if (report != NULL)
        fputs(metrics_spell(invocation, report), stdout);
    return status_of(report != NULL);
}
