/* The clients share a few lists at a time, and leave each for a new one before it grows long. */
#include "tests/torture/clients.h"

#include <inttypes.h>
#include <poll.h>
#include <pthread.h>
#include <stdio.h>

#include "tests/support/http_client.h"
#include "tests/torture/chance.h"

enum {
    LISTS_IN_USE = 8,
    APPENDS_TO_A_LIST = 24,
    MOST_STEPS = 4,
    KEYED_TRIES = 4,
    SLOW_MS = 8,   /* enough to give way in the middle */
    LONG_MS = 120, /* enough to be protected after a conflict */
    PAUSE_AFTER_TROUBLE_MS = 20,
    LISTS_READ_AT_ONCE = 50,
    STEPS_SIZE = 800
};

struct client {
    struct clients *all;
    struct http_client *http;
    uint64_t chance;
    pthread_t thread;
};

struct clients {
    struct clients_options options;
    struct client *each;
    FILE *history;
    atomic_bool stopping;
    atomic_long progress;

    pthread_mutex_t mutex; /* guards the rest */
    struct {
        size_t number;
        int appends;
    } in_use[LISTS_IN_USE];
    size_t lists;
    int64_t last_value;
    char surprise[1000];
};

struct plan {
    char steps[STEPS_SIZE]; /* each after a space */
    int64_t appended;       /* its last value, or 0 */
};

const char *isolation_name(gem_isolation isolation)
{
    return isolation == GEM_SNAPSHOT ? "snapshot" : "serializable";
}

int64_t history_now(void)
{
    struct timespec now;

    clock_gettime(CLOCK_MONOTONIC, &now);
    return (int64_t)now.tv_sec * 1000000 + now.tv_nsec / 1000;
}

static void plan_read(struct plan *plan, size_t list)
{
    size_t used = strlen(plan->steps);

    snprintf(plan->steps + used, sizeof plan->steps - used, " r%zu:", list);
}

static void plan_append(struct plan *plan, struct clients *all, size_t slot)
{
    size_t used = strlen(plan->steps);

    plan->appended = ++all->last_value;
    snprintf(plan->steps + used, sizeof plan->steps - used, " a%zu:%" PRId64, all->in_use[slot].number,
             plan->appended);
    if (++all->in_use[slot].appends == APPENDS_TO_A_LIST) {
        all->in_use[slot].number = all->lists++;
        all->in_use[slot].appends = 0;
    }
}

static struct plan make_plan(struct client *client)
{
    struct clients *all = client->all;
    struct plan plan = {0};
    bool only_reads = one_in(&client->chance, 4);

    pthread_mutex_lock(&all->mutex);
    for (size_t steps = 1 + below(&client->chance, MOST_STEPS); steps > 0; steps--) {
        size_t slot = below(&client->chance, LISTS_IN_USE);
        if (!only_reads && one_in(&client->chance, 2))
            plan_append(&plan, all, slot);
        else
            plan_read(&plan, one_in(&client->chance, 20) ? below(&client->chance, all->lists)
                                                         : all->in_use[slot].number);
    }
    pthread_mutex_unlock(&all->mutex);
    return plan;
}

static struct http_reply ask(const struct clients *all, struct http_client *http, const char *method,
                             const struct plan *plan, const char *flags, const char *headers)
{
    char line[STEPS_SIZE + 100];

    snprintf(line, sizeof line, "%s /%s?do=%s%s", method, isolation_name(all->options.isolation),
             plan->steps + 1, flags);
    for (char *space = strchr(line, '?'); (space = strchr(space, ' ')) != NULL;)
        *space = '+';
    http_send(http, line, headers, "");
    return http_receive(http);
}

/* Whether the reply is to this very request. */
static bool answers(struct http_reply reply, const struct plan *plan)
{
    const char *said = reply.body;

    for (const char *asked = plan->steps + 1; *asked != '\0'; asked++) {
        if (*said++ != *asked)
            return false;
        if (asked[0] == ':' && (asked[1] == ' ' || asked[1] == '\0'))
            said += strspn(said, "0123456789,");
    }
    return reply.status == 200 && *said == '\0';
}

static bool is_trouble(struct http_reply reply)
{
    return reply.status == 0 || (reply.status >= 502 && reply.status <= 504);
}

static void note_surprise(struct clients *all, const struct plan *plan, struct http_reply reply)
{
    pthread_mutex_lock(&all->mutex);
    if (all->surprise[0] == '\0')
        snprintf(all->surprise, sizeof all->surprise, "unexpected reply:%.100s got %d: %.500s\n", plan->steps,
                 reply.status, reply.body);
    pthread_mutex_unlock(&all->mutex);
}

static void write_down(struct clients *all, int64_t began, int64_t ended, enum fate fate, const char *steps)
{
    fprintf(all->history, "%" PRId64 " %" PRId64 " %s %s\n", began, ended, fate_names[fate], steps);
}

/* A write is a plain POST; a PUT, which nginx sends again; or a POST with a key, which the client does. */
static void take_turn(struct client *client)
{
    struct clients *all = client->all;
    struct plan plan = make_plan(client);
    bool writes = plan.appended != 0;
    bool puts = writes && one_in(&client->chance, 3);
    bool keyed = writes && !puts && one_in(&client->chance, 2);
    bool refuses = writes && one_in(&client->chance, 20);
    bool locks = writes && !refuses && one_in(&client->chance, 20);
    int ms = one_in(&client->chance, 300) ? LONG_MS : one_in(&client->chance, 25) ? SLOW_MS : 0;
    char flags[100];
    char headers[100] = "";
    int64_t began = history_now();
    struct http_reply reply;

    snprintf(flags, sizeof flags, "&refuse=%d&lock=%d&ms=%d", refuses, locks, ms);
    if (keyed)
        snprintf(headers, sizeof headers, "Idempotency-Key: %s-%" PRId64 "\r\n",
                 isolation_name(all->options.isolation), plan.appended);
    for (int tries = keyed ? KEYED_TRIES : 1; tries > 0; tries--) {
        reply = ask(all, client->http, !writes ? "GET" : puts ? "PUT" : "POST", &plan, flags, headers);
        if (!is_trouble(reply))
            break;
        poll(NULL, 0, PAUSE_AFTER_TROUBLE_MS);
    }

    enum fate fate = FATE_UNKNOWN;
    if (refuses || (reply.status == 503 && !puts && !keyed))
        fate = FATE_FAILED;
    else if (answers(reply, &plan))
        fate = FATE_OK;
    if (fate != FATE_OK && !is_trouble(reply) && !(refuses && reply.status == 409))
        note_surprise(all, &plan, reply);
    write_down(all, began, history_now(), fate, fate == FATE_OK ? reply.body : plan.steps + 1);
    all->progress += fate == FATE_OK && writes;
}

static void *take_turns(void *data)
{
    struct client *client = data;

    while (!client->all->stopping) {
        take_turn(client);
        /* Mostly in bursts, so that transactions overlap even under a light load. */
        if (one_in(&client->chance, 10))
            poll(NULL, 0, (int)below(&client->chance, 20 * (size_t)client->all->options.pause_ms + 1));
    }
    return NULL;
}

struct clients *clients_start(struct clients_options options)
{
    struct clients *all = talloc(test_context(), struct clients);

    *all = (struct clients){.options = options,
                            .each = talloc_array(all, struct client, (unsigned)options.count),
                            .history = fopen(options.path, "we"),
                            .mutex = PTHREAD_MUTEX_INITIALIZER};
    ck_assert_msg(all->history != NULL, "cannot write %s", options.path);
    for (size_t slot = 0; slot < LISTS_IN_USE; slot++)
        all->in_use[slot].number = all->lists++;
    for (int i = 0; i < options.count; i++) {
        struct client *client = &all->each[i];
        *client = (struct client){.all = all,
                                  .http = http_client_new(options.ports[i % options.port_count]),
                                  .chance = roll(&options.seed)};
        ck_assert_int_eq(pthread_create(&client->thread, NULL, take_turns, client), 0);
    }
    return all;
}

long clients_progress(const struct clients *clients)
{
    return clients->progress;
}

void clients_stop(struct clients *clients)
{
    clients->stopping = true;
    for (int i = 0; i < clients->options.count; i++)
        pthread_join(clients->each[i].thread, NULL);
}

/* As one transaction, though it takes many requests: nothing is writing. */
static char *read_all(struct clients *all, int port)
{
    struct http_client *http = http_client_new(port);
    char *steps = talloc_strdup(all, "");

    for (size_t list = 0; list < all->lists;) {
        struct plan plan = {0};
        for (int i = 0; i < LISTS_READ_AT_ONCE && list < all->lists; i++)
            plan_read(&plan, list++);

        struct http_reply reply = ask(all, http, "GET", &plan, "", "");
        if (answers(reply, &plan))
            steps = talloc_asprintf_append_buffer(steps, "%s%s", steps[0] != '\0' ? " " : "", reply.body);
        else
            note_surprise(all, &plan, reply);
    }
    talloc_free(http);
    return steps;
}

static void write_down_all(struct clients *all, int port, int64_t began, int64_t ended, enum fate fate)
{
    const char *steps = read_all(all, port);

    if (steps[0] != '\0')
        write_down(all, began, ended, fate, steps);
}

void clients_read_copy(struct clients *clients, int port, int64_t began, int64_t ended)
{
    write_down_all(clients, port, began, ended, FATE_OK);
}

struct findings clients_check(struct clients *clients, int port)
{
    int64_t now = history_now();

    write_down_all(clients, port, now, now, FATE_FINAL);
    ck_assert_int_eq(fclose(clients->history), 0);

    struct findings findings = history_check(history_parse(clients, test_read_file(clients->options.path)),
                                             clients->options.isolation);
    findings.report = talloc_strdup_append(findings.report, clients->surprise);
    return findings;
}
