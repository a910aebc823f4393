/*
 * Sends one workload over kept-alive loopback connections, each waiting for its reply before it asks again.
 * Unlike wrk, it checks each reply against its request, and waits for the last, so that totals are exact.
 *
 * Usage: load PORT WORKLOAD CONNECTIONS SECONDS ACCOUNTS
 * Prints the requests, their rate a second, and the median and 99th percentile of latency in milliseconds.
 */
#include <arpa/inet.h>
#include <err.h>
#include <netinet/tcp.h>
#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/epoll.h>
#include <sys/resource.h>
#include <time.h>
#include <unistd.h>

enum {
    PATIENCE_MS = 60000,
    AUDITED = 100 /* the first accounts, whose balances must move by exactly what was transferred */
};

struct client {
    int fd;
    long sent_at;
    long from, to, amount; /* of the request in flight */
    long value;            /* the last that it was told */
    char cookie[256];
    size_t size;
    char reply[2048];
};

struct workload {
    const char *name;
    void (*ask)(struct client *client);
    bool (*is_right)(struct client *client, const char *body);
    void (*audit)(bool before); /* or NULL */
};

struct numbers {
    long *items;
    size_t count, capacity;
};

static uint16_t port;
static long accounts;
static long balances[AUDITED + 1];
static struct numbers counts;

static long now_ns(void)
{
    struct timespec now;

    clock_gettime(CLOCK_MONOTONIC, &now);
    return now.tv_sec * 1000000000 + now.tv_nsec;
}

static void append(struct numbers *numbers, long number)
{
    if (numbers->count == numbers->capacity) {
        numbers->capacity = 2 * numbers->capacity + 65536;
        numbers->items = reallocarray(numbers->items, numbers->capacity, sizeof number);
        if (numbers->items == NULL)
            err(1, "reallocarray");
    }
    numbers->items[numbers->count++] = number;
}

static int compare(const void *a, const void *b)
{
    return (*(const long *)a > *(const long *)b) - (*(const long *)a < *(const long *)b);
}

static void sort(struct numbers *numbers)
{
    if (numbers->count == 0)
        errx(1, "no request was answered");
    qsort(numbers->items, numbers->count, sizeof(long), compare);
}

static void open_connection(struct client *client)
{
    struct sockaddr_in address = {
        .sin_family = AF_INET, .sin_port = htons(port), .sin_addr.s_addr = htonl(INADDR_LOOPBACK)};

    client->fd = socket(AF_INET, SOCK_STREAM, 0);
    if (client->fd < 0 || setsockopt(client->fd, IPPROTO_TCP, TCP_NODELAY, &(int){1}, sizeof(int)) != 0 ||
        connect(client->fd, (struct sockaddr *)&address, sizeof address) != 0)
        err(1, "cannot connect to port %d", port);
}

/* A GET if there is no form. */
static void send_request(struct client *client, const char *path, const char *form)
{
    char text[1024];
    int size = form == NULL ? snprintf(text, sizeof text, "GET %s HTTP/1.1\r\nHost: bench\r\n\r\n", path)
                            : snprintf(text, sizeof text,
                                       "POST %s HTTP/1.1\r\nHost: bench\r\n%sContent-Length: %zu\r\n"
                                       "Content-Type: application/x-www-form-urlencoded\r\n\r\n%s",
                                       path, client->cookie, strlen(form), form);

    client->size = 0;
    client->sent_at = now_ns();
    if (send(client->fd, text, (size_t)size, MSG_NOSIGNAL) != size)
        err(1, "send");
}

static _Noreturn void wrong(const struct client *client)
{
    errx(1, "a wrong reply:\n%s", client->reply);
}

/* The number after the next such label, which *text is moved past; or -1. */
static long number_after(const char **text, const char *label)
{
    const char *found = strstr(*text, label);

    if (found == NULL)
        return -1;
    *text = found + strlen(label);
    return strtol(*text, NULL, 10);
}

/* Reads once. Returns the body when the reply is whole. */
static const char *receive(struct client *client)
{
    ssize_t size = recv(client->fd, client->reply + client->size, sizeof client->reply - 1 - client->size, 0);

    if (size <= 0)
        errx(1, "a connection ended before its reply");
    client->size += (size_t)size;
    client->reply[client->size] = '\0';

    const char *headers = client->reply;
    const char *blank = strstr(headers, "\r\n\r\n");
    if (blank == NULL)
        return NULL;

    long length = number_after(&headers, "Content-Length: ");
    if (strncmp(client->reply, "HTTP/1.1 200 ", 13) != 0 || length < 0)
        wrong(client);
    return (long)strlen(blank + 4) >= length ? blank + 4 : NULL;
}

static void ask_for_account(struct client *client, long id)
{
    char path[64];

    client->from = id;
    snprintf(path, sizeof path, "/accounts/%ld", id);
    send_request(client, path, NULL);
}

/* The balance in the next account of a body, or -1 unless it has that id. */
static long balance_of(const char **body, long id)
{
    return number_after(body, "\"id\":") == id ? number_after(body, "\"balance\":") : -1;
}

static void ask_read(struct client *client)
{
    ask_for_account(client, random() % accounts + 1);
}

static bool is_account(struct client *client, const char *body)
{
    return balance_of(&body, client->from) >= 0;
}

static bool is_constant(struct client *client, const char *body)
{
    (void)client;
    return balance_of(&body, 5000) >= 0;
}

static void ask_transfer(struct client *client)
{
    char form[128];

    client->from = random() % accounts + 1;
    client->to = (client->from + random() % (accounts - 1)) % accounts + 1;
    client->amount = random() % 9 + 1;
    snprintf(form, sizeof form, "from=%ld&to=%ld&amount=%ld", client->from, client->to, client->amount);
    send_request(client, "/transfer", form);
}

static bool is_transfer(struct client *client, const char *body)
{
    if (client->from <= AUDITED)
        balances[client->from] -= client->amount;
    if (client->to <= AUDITED)
        balances[client->to] += client->amount;
    return balance_of(&body, client->from) >= 0 && balance_of(&body, client->to) >= 0;
}

/* Checks the balances one by one, since their total would not show a transfer lost or made twice. */
static void audit_balances(bool before)
{
    struct client client = {0};

    open_connection(&client);
    for (long id = 1; id <= AUDITED; id++) {
        const char *body = NULL;
        ask_for_account(&client, id);
        while (body == NULL)
            body = receive(&client);

        long balance = balance_of(&body, id);
        if (!before && balance != balances[id])
            errx(1, "account %ld holds %ld, and should hold %ld", id, balance, balances[id]);
        balances[id] = balance;
    }
    close(client.fd);
}

static void ask_counter(struct client *client)
{
    send_request(client, "/counter", "");
}

static bool is_count(struct client *client, const char *body)
{
    long last = client->value;

    client->value = number_after(&body, "\"value\":");
    append(&counts, client->value);
    return client->value > last;
}

static void audit_counts(bool before)
{
    if (before)
        return;
    sort(&counts);
    for (size_t i = 1; i < counts.count; i++) {
        if (counts.items[i] != counts.items[i - 1] + 1)
            errx(1, "the counter gave %ld after %ld", counts.items[i], counts.items[i - 1]);
    }
}

static void ask_visit(struct client *client)
{
    send_request(client, "/visits", "");
}

/* Each connection is one visitor. */
static bool is_next_visit(struct client *client, const char *body)
{
    const char *set = strstr(client->reply, "Set-Cookie: ");

    if (set != NULL) {
        set += strlen("Set-Cookie: ");
        snprintf(client->cookie, sizeof client->cookie, "Cookie: %.*s\r\n", (int)strcspn(set, ";\r"), set);
    }
    return number_after(&body, "\"value\":") == ++client->value;
}

static const struct workload workloads[] = {
    {"constant", ask_read, is_constant, NULL},
    {"read", ask_read, is_account, NULL},
    {"transfer", ask_transfer, is_transfer, audit_balances},
    {"counter", ask_counter, is_count, audit_counts},
    {"session", ask_visit, is_next_visit, NULL},
};

static void join(int epoll, struct client *client)
{
    struct epoll_event event = {.events = EPOLLIN, .data.ptr = client};

    open_connection(client);
    if (epoll_ctl(epoll, EPOLL_CTL_ADD, client->fd, &event) != 0)
        err(1, "epoll_ctl");
}

/* Takes in what has come for a client. False once it has had its last reply. */
static bool on_readable(int epoll, struct client *client, const struct workload *workload, long until,
                        struct numbers *latencies)
{
    const char *body = receive(client);
    long now = now_ns();

    if (body == NULL)
        return true;
    if (!workload->is_right(client, body))
        wrong(client);
    append(latencies, now - client->sent_at);
    if (now >= until || strstr(client->reply, "Connection: close") != NULL) {
        close(client->fd);
        if (now >= until)
            return false;
        join(epoll, client);
    }
    workload->ask(client);
    return true;
}

static void run(const struct workload *workload, long connections, long seconds)
{
    struct client *clients = calloc((size_t)connections, sizeof *clients);
    struct numbers latencies = {0};
    struct epoll_event events[256];
    int epoll = epoll_create1(0);

    if (clients == NULL || epoll < 0)
        err(1, "cannot start");
    for (long i = 0; i < connections; i++)
        join(epoll, &clients[i]);

    long started = now_ns();
    for (long i = 0; i < connections; i++)
        workload->ask(&clients[i]);
    while (connections > 0) {
        int count = epoll_wait(epoll, events, sizeof events / sizeof events[0], PATIENCE_MS);
        if (count == 0)
            errx(1, "%ld requests were never answered", connections);
        for (int i = 0; i < count; i++)
            connections -=
                !on_readable(epoll, events[i].data.ptr, workload, started + seconds * 1000000000, &latencies);
    }

    double taken = (double)(now_ns() - started) / 1e9;
    sort(&latencies);
    long median = latencies.items[latencies.count / 2];
    long p99 = latencies.items[latencies.count * 99 / 100];
    printf("%zu %.0f %.3f %.3f\n", latencies.count, (double)latencies.count / taken, (double)median / 1e6,
           (double)p99 / 1e6);
    free(latencies.items);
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

int main(int argc, char **argv)
{
    const struct workload *workload = NULL;
    struct rlimit files;

    for (size_t i = 0; argc == 6 && i < sizeof workloads / sizeof workloads[0]; i++) {
        if (strcmp(argv[2], workloads[i].name) == 0)
            workload = &workloads[i];
    }
    if (workload == NULL)
        errx(2, "usage: load PORT constant|read|transfer|counter|session CONNECTIONS SECONDS ACCOUNTS");
    port = (uint16_t)argument(argv[1], 1, UINT16_MAX);
    accounts = argument(argv[5], AUDITED, INT32_MAX);
    if (getrlimit(RLIMIT_NOFILE, &files) == 0)
        setrlimit(RLIMIT_NOFILE, &(struct rlimit){files.rlim_max, files.rlim_max});
    /* With the same accounts in every round, a cache would come to hold just those. */
    srandom((unsigned)now_ns());

    if (workload->audit != NULL)
        workload->audit(true);
    run(workload, argument(argv[3], 1, 10000), argument(argv[4], 1, 3600));
    if (workload->audit != NULL)
        workload->audit(false);
    return 0;
}
