/*
 * The checker finds what was lost, applied twice or read stale. Two masters that both acknowledged would show
 * as one of those, but the clients of a harmed host are soon all waiting. So it is also asked directly.
 */
#include "tests/cluster/ordeal.h"

#include <signal.h>

#include "tests/cluster/group.h"
#include "tests/cluster/network.h"
#include "tests/torture/chance.h"
#include "tests/torture/clients.h"

enum {
    MEMBERS = 3,
    CLIENTS = 12,
    PAUSE_MS = 5,
    COMMITS_BETWEEN_STRIKES = 100,
    UNCHECKED_LIST = 1000000 /* the clients never come to it */
};

static struct clients *clients;

static void await_commits(long count)
{
    long wanted = clients_progress(clients) + count;

    for (long long started = 0; clients_progress(clients) < wanted;) {
        if (!test_keep_waiting(&started)) {
            group_print_logs();
            ck_abort_msg("nothing commits any more");
        }
    }
}

static struct http_client *send_append(const struct host *host)
{
    static int value;
    struct http_client *client = http_client_new(host->home->http_port);

    http_send(client, test_format("POST /snapshot?do=a%d:%d", UNCHECKED_LIST, ++value), "", "");
    return client;
}

static int status_of(struct http_client *client)
{
    int status = http_receive(client).status;

    talloc_free(client);
    return status;
}

static void await_writes_at(const struct host *host)
{
    WAIT_UNTIL(status_of(send_append(host)) == 200);
}

static void strike(struct host *master, enum harm harm)
{
    struct http_client *write = NULL;

    master->unwell = harm != HARM_KILL_STONE;
    if (harm == HARM_KILL_HOST)
        host_kill(master);
    else if (harm == HARM_PARTITION)
        network_cut(master->namespace);
    else
        host_signal(master, harm == HARM_FREEZE_STONE ? SIGSTOP : SIGKILL);
    if (harm == HARM_PARTITION)
        write = send_append(master);

    await_writes_at(group_master());
    if (harm == HARM_PARTITION) {
        struct http_client *read = http_client_new(master->home->http_port);
        http_send(read, test_format("GET /snapshot?do=r%d:", UNCHECKED_LIST), "", "");
        ck_assert_int_gt(status_of(write), 500);
        ck_assert_int_gt(status_of(read), 500);
        ck_assert(host_has_role(master, "replica"));
    }
    await_commits(COMMITS_BETWEEN_STRIKES);

    if (harm == HARM_KILL_HOST)
        ON_OK(master, "start");
    else if (harm == HARM_PARTITION)
        network_mend(master->namespace);
    else if (harm == HARM_FREEZE_STONE)
        host_signal(master, SIGCONT);
    master->unwell = false;
}

static void expect_no_other_deaths(const struct host *host)
{
    char *rest = test_read_file(test_format("%s/log/supervisor.log", host->home->path));

    for (const char *line; (line = strsep(&rest, "\n")) != NULL;) {
        if (strstr(line, " died: ") != NULL && strstr(line, "signal 9") == NULL) {
            group_print_logs();
            ck_abort_msg("a process died unprovoked: %.1000s", line);
        }
    }
}

/* So that the last word comes from the disks, through new processes. */
static void restart_all(void)
{
    struct test_process starts[MEMBERS];

    for (int i = 0; i < MEMBERS; i++)
        host_kill(&group.hosts[i]);
    for (int i = 0; i < MEMBERS; i++)
        starts[i] = ON_SPAWN(&group.hosts[i], "start");
    for (int i = 0; i < MEMBERS; i++)
        test_succeeded(test_finish(starts[i]), "start");
}

void ordeal(const enum harm *harms, size_t count, long strikes)
{
    uint64_t chance = (uint64_t)torture_setting("TORTURE_SEED", 1);
    int ports[MEMBERS + 1];

    group_make(MEMBERS);
    for (int i = 0; i < MEMBERS; i++) {
        host_serve(&group.hosts[i], test_built("tests/torture/.libs/lists.so"), "request-timeout=2s");
        ports[i] = group.hosts[i].home->http_port;
    }
    ports[MEMBERS] = network_is_made() ? group_front() : ports[0];
    clients =
        clients_start((struct clients_options){.isolation = GEM_SERIALIZABLE,
                                               .ports = ports,
                                               .port_count = MEMBERS + 1,
                                               .count = CLIENTS,
                                               .pause_ms = (int)torture_setting("TORTURE_PAUSE", PAUSE_MS),
                                               .seed = roll(&chance),
                                               .path = test_format("%s/history", test_folder())});
    for (long i = 0; i < strikes; i++) {
        /* The old master has come back by itself, and its gems serve again. */
        group_await_whole(MEMBERS);
        for (int each = 0; each < MEMBERS; each++)
            await_writes_at(&group.hosts[each]);
        await_commits((long)below(&chance, COMMITS_BETWEEN_STRIKES));
        strike(group_master(), harms[(size_t)i % count]);
    }
    group_await_whole(MEMBERS);
    clients_stop(clients);
    restart_all();

    struct findings findings = clients_check(clients, group_await_whole(MEMBERS)->home->http_port);
    torture_say("%ld strikes: %zu acknowledged, %zu failed, %zu unknown, of which %zu landed", strikes,
                findings.fates[FATE_OK], findings.fates[FATE_FAILED], findings.fates[FATE_UNKNOWN],
                findings.landed);
    ck_assert_msg(findings.report[0] == '\0', "%.3000s", findings.report);
    for (int i = 0; i < MEMBERS; i++) {
        expect_no_other_deaths(&group.hosts[i]);
        ON_OK(&group.hosts[i], "verify");
    }
}
