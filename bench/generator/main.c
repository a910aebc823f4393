/*
 * Sends one workload over kept-alive loopback connections, each waiting for its reply before it asks again.
 * Unlike wrk, it checks each reply against its request, and waits for the last, so that totals are exact.
 *
 * Usage: load PORT WORKLOAD CONNECTIONS LENGTH SIZE
 * LENGTH is a number of seconds, or of requests with an x before it. SIZE is how many accounts or posts were
 * loaded. Prints the requests, their rate a second, and the median, 99th percentile and longest latency in
 * milliseconds.
 */
#include <err.h>
#include <limits.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/epoll.h>
#include <sys/resource.h>
#include <unistd.h>

#include "bench/generator/numbers.h"
#include "bench/generator/workload.h"

enum {
    PATIENCE_MS = 60000
};

struct run {
    const struct workload *workload;
    long connections, size;
    long seconds, requests; /* it stops asking at whichever comes first */
    long started, asked;
    int epoll;
    struct numbers latencies;
};

static void join(struct run *run, struct client *client)
{
    struct epoll_event event = {.events = EPOLLIN, .data.ptr = client};

    client_connect(client);
    if (epoll_ctl(run->epoll, EPOLL_CTL_ADD, client->fd, &event) != 0)
        err(1, "epoll_ctl");
}

static void ask(struct run *run, struct client *client)
{
    run->asked++;
    run->workload->ask(client, run->size);
}

/* Takes in what has come for a client. False once it has had its last reply. */
static bool on_readable(struct run *run, struct client *client)
{
    const char *body = client_receive(client);
    long now = now_ns();
    bool is_over = now - run->started >= run->seconds * 1000000000 || run->asked >= run->requests;

    if (body == NULL)
        return true;
    if (!run->workload->is_right(client, body))
        client_reject(client);
    numbers_append(&run->latencies, now - client->sent_at);
    if (is_over || strstr(client->reply, "Connection: close") != NULL) {
        close(client->fd);
        if (is_over)
            return false;
        join(run, client);
    }
    ask(run, client);
    return true;
}

static double percentile_ms(const struct numbers *sorted, size_t percent)
{
    size_t place = (sorted->count - 1) * percent / 100;

    return (double)sorted->items[place] / 1e6;
}

static void send_all(struct run *run)
{
    struct client *clients = calloc((size_t)run->connections, sizeof *clients);
    struct numbers *latencies = &run->latencies;
    struct epoll_event events[256];

    run->epoll = epoll_create1(0);
    if (clients == NULL || run->epoll < 0)
        err(1, "cannot start");
    for (long i = 0; i < run->connections; i++)
        join(run, &clients[i]);

    run->started = now_ns();
    for (long i = 0; i < run->connections; i++)
        ask(run, &clients[i]);
    for (long waiting = run->connections; waiting > 0;) {
        int count = epoll_wait(run->epoll, events, sizeof events / sizeof events[0], PATIENCE_MS);
        if (count == 0)
            errx(1, "%ld requests were never answered", waiting);
        for (int i = 0; i < count; i++)
            waiting -= !on_readable(run, events[i].data.ptr);
    }

    double taken = (double)(now_ns() - run->started) / 1e9;
    numbers_sort(latencies);
    printf("%zu %.2f %.3f %.3f %.3f\n", latencies->count, (double)latencies->count / taken,
           percentile_ms(latencies, 50), percentile_ms(latencies, 99), percentile_ms(latencies, 100));
    free(latencies->items);
    free(clients);
}

static long argument(const char *text, long least, long most)
{
    char *end;
    long number = strtol(text, &end, 10);

    if (*end != '\0' || number < least || number > most)
        errx(2, "'%s' is not a number from %ld to %ld", text, least, most);
    return number;
}

static const struct workload *find_workload(const char *name)
{
    const struct workload *lists[] = {bank_workloads, forum_workloads, task_workloads};

    for (size_t i = 0; i < sizeof lists / sizeof lists[0]; i++) {
        for (const struct workload *workload = lists[i]; workload->name != NULL; workload++) {
            if (strcmp(name, workload->name) == 0)
                return workload;
        }
    }
    errx(2, "there is no workload '%s'", name);
}

int main(int argc, char **argv)
{
    struct run run = {.seconds = 3600, .requests = LONG_MAX};
    struct rlimit files;

    if (argc != 6)
        errx(2, "usage: load PORT WORKLOAD CONNECTIONS SECONDS|xREQUESTS SIZE");
    client_port = (uint16_t)argument(argv[1], 1, UINT16_MAX);
    run.workload = find_workload(argv[2]);
    run.connections = argument(argv[3], 1, 10000);
    if (argv[4][0] == 'x')
        run.requests = argument(argv[4] + 1, run.connections, INT32_MAX);
    else
        run.seconds = argument(argv[4], 1, run.seconds);
    run.size = argument(argv[5], 100, INT32_MAX);
    if (getrlimit(RLIMIT_NOFILE, &files) == 0)
        setrlimit(RLIMIT_NOFILE, &(struct rlimit){files.rlim_max, files.rlim_max});
    /* With the same accounts in every round, a cache would come to hold just those. */
    srandom((unsigned)now_ns());

    if (run.workload->audit != NULL)
        run.workload->audit(true);
    send_all(&run);
    if (run.workload->audit != NULL)
        run.workload->audit(false);
    return 0;
}
