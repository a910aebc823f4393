/* The workloads of examples/bank.c, and the web sessions of examples/cart.c. */
#include <err.h>
#include <math.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "bench/generator/numbers.h"
#include "bench/generator/workload.h"

enum {
    AUDITED = 100 /* the first accounts, whose balances must move by exactly what was transferred */
};

static long balances[AUDITED + 1];
static struct numbers counts;

/* The balance in the next account of a body, or -1 unless it has that id. */
static long balance_of(const char **body, long id)
{
    return number_after(body, "\"id\":") == id ? number_after(body, "\"balance\":") : -1;
}

static void ask_read(struct client *client, long accounts)
{
    client->subject = random() % accounts + 1;
    client_send(client, NULL, "/accounts/%ld", client->subject);
}

static bool is_account(struct client *client, const char *body)
{
    return balance_of(&body, client->subject) >= 0;
}

static bool is_constant(struct client *client, const char *body)
{
    (void)client;
    return balance_of(&body, 5000) >= 0;
}

static void send_transfer(struct client *client)
{
    char form[128];

    client->amount = random() % 9 + 1;
    snprintf(form, sizeof form, "from=%ld&to=%ld&amount=%ld", client->subject, client->other, client->amount);
    client_send(client, form, "/transfer");
}

static void ask_transfer(struct client *client, long accounts)
{
    client->subject = random() % accounts + 1;
    client->other = (client->subject + random() % (accounts - 1)) % accounts + 1;
    send_transfer(client);
}

/* An account, with a chance in proportion to its id to the power of -1.5. The first has 38%. */
static long zipf_account(long accounts)
{
    static double *sums; /* of the weights up to each id */
    long low = 1, high = accounts;

    if (sums == NULL) {
        sums = calloc((size_t)accounts + 1, sizeof *sums);
        if (sums == NULL)
            err(1, "calloc");
        for (long id = 1; id <= accounts; id++)
            sums[id] = sums[id - 1] + pow((double)id, -1.5);
    }

    double point = sums[accounts] * (double)random() / RAND_MAX;
    while (low < high) {
        long middle = (low + high) / 2;
        if (sums[middle] < point)
            low = middle + 1;
        else
            high = middle;
    }
    return low;
}

/* Both are drawn again when they are the same, or money would drain from the first account. */
static void ask_zipf_transfer(struct client *client, long accounts)
{
    do {
        client->subject = zipf_account(accounts);
        client->other = zipf_account(accounts);
    } while (client->subject == client->other);
    send_transfer(client);
}

static bool is_transfer(struct client *client, const char *body)
{
    if (client->subject <= AUDITED)
        balances[client->subject] -= client->amount;
    if (client->other <= AUDITED)
        balances[client->other] += client->amount;
    return balance_of(&body, client->subject) >= 0 && balance_of(&body, client->other) >= 0;
}

/* Checks the balances one by one, since their total would not show a transfer lost or made twice. */
static void audit_balances(bool before)
{
    struct client client = {0};

    client_connect(&client);
    for (long id = 1; id <= AUDITED; id++) {
        client_send(&client, NULL, "/accounts/%ld", id);

        const char *body = client_await(&client);
        long balance = balance_of(&body, id);
        if (!before && balance != balances[id])
            errx(1, "account %ld holds %ld, and should hold %ld", id, balance, balances[id]);
        balances[id] = balance;
    }
    close(client.fd);
}

static void ask_counter(struct client *client, long accounts)
{
    (void)accounts;
    client_send(client, "", "/counter");
}

static bool is_count(struct client *client, const char *body)
{
    long last = client->value;

    client->value = number_after(&body, "\"value\":");
    numbers_append(&counts, client->value);
    return client->value > last;
}

static void audit_counts(bool before)
{
    if (!before)
        numbers_expect_steps(&counts, 1);
}

static void ask_visit(struct client *client, long accounts)
{
    (void)accounts;
    client_send(client, "", "/visits");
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

const struct workload bank_workloads[] = {
    {"constant", ask_read, is_constant, NULL},
    {"read", ask_read, is_account, NULL},
    {"transfer", ask_transfer, is_transfer, audit_balances},
    {"zipf", ask_zipf_transfer, is_transfer, audit_balances},
    {"counter", ask_counter, is_count, audit_counts},
    {"session", ask_visit, is_next_visit, NULL},
    {0},
};
