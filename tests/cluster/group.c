/* Makes the cluster with the commands that a user would, and learns of it from `gempool status`. */
#include "tests/cluster/group.h"

#include <poll.h>
#include <signal.h>
#include <stdio.h>
#include <sys/pidfd.h>
#include <sys/stat.h>
#include <unistd.h>

#include "db/core/json_get.h"
#include "tests/cluster/network.h"

enum {
    ARGUMENT_LIMIT = 24,
    LOOK_AGAIN_MS = 50,
    /* In namespaces every host has the same ports. */
    LISTEN_PORT = 7400,
    FIRST_GEM_PORT = 9001
};

struct group group = {.lease = "1s"};

struct host *host_new(void)
{
    bool apart = network_is_made();
    int number = group.count++;

    ck_assert_int_lt(number, HOST_LIMIT);

    struct host *host = &group.hosts[number];
    int port = apart ? LISTEN_PORT : test_free_ports(2);
    *host = (struct host){.home = test_home_new(),
                          .address = apart ? network_address(number) : "127.0.0.1",
                          .namespace = apart ? network_add_host(number) : -1};
    host->listen = test_format("%s:%d", host->address, port);
    host->replication = test_format("%s:%d", host->address, port + 1);
    ck_assert_int_eq(mkdir(host->home->path, 0700), 0);
    test_write_file(test_format("%s/stone.conf", host->home->path),
                    "store-cache-size = 4M\ndisk-reserve = 16M\n");
    return host;
}

struct test_process host_spawn(const struct host *host, const char *const *arguments)
{
    const char *all[ARGUMENT_LIMIT] = {test_built("gempool"), "--home", host->home->path};

    for (int i = 3; *arguments != NULL && i < ARGUMENT_LIMIT - 1; i++)
        all[i] = *arguments++;
    return host->namespace >= 0 ? network_spawn(host->namespace, all) : test_spawn(all);
}

static const char *trust(const struct host *host)
{
    return host->namespace >= 0 ? "--trust-network" : NULL;
}

void host_found(const struct host *host)
{
    ON_OK(host, "cluster", "init", "--listen", host->listen, "--replication", host->replication, "--lease",
          group.lease, trust(host));
    group.key = test_format("%s/key", test_folder());
    test_write_file(group.key, ON_OK(host, "cluster", "key"));
}

void host_join(const struct host *host, const struct host *through)
{
    ON_OK(host, "cluster", "join", through->listen, "--key", group.key, "--listen", host->listen,
          "--replication", host->replication, trust(host));
}

void host_join_for_gems(const struct host *host, const struct host *through)
{
    ON_OK(host, "cluster", "join", through->listen, "--key", group.key);
}

void group_make(int members)
{
    host_found(host_new());
    for (int i = 1; i < members; i++)
        host_join(host_new(), &group.hosts[i - 1]);
}

void host_serve(struct host *host, const char *module, const char *setting)
{
    int first = host->namespace >= 0 ? FIRST_GEM_PORT : test_free_ports(GEMS_A_HOST);

    ON_OK(host, "register", SERVER, "--app", module, "--ports",
          test_format("%d-%d", first, first + GEMS_A_HOST - 1), "--set",
          test_format("bind=%s", host->address), "--set", "stack-variables=no", "--set",
          "collect-interval=2s", setting != NULL ? "--set" : NULL, setting);
    ON_OK(host, "start");
    host->home->first_port = first;
    test_home_nginx(host->home, SERVER);
}

int group_front(void)
{
    int port = test_free_ports(1);
    const char *folder = test_format("%s/front", test_folder());
    const char *file = test_format("%s/nginx.conf", folder);
    const char *arguments[ARGUMENT_LIMIT] = {"nginx-config",          SERVER,         "--listen",
                                             test_format("%d", port), "--standalone", folder};

    for (int i = 0; i < group.count; i++)
        arguments[6 + i] = test_format("--upstream-host=%s", group.hosts[i].address);
    test_write_file(file, test_succeeded(test_finish(host_spawn(group.hosts, arguments)), "nginx-config"));

    struct test_process nginx = test_spawn(
        (const char *const[]){test_nginx_program(), "-e", "stderr", "-c", file, "-g", "daemon off;", NULL});
    WAIT_UNTIL(test_port_answers(port) || !test_process_alive(nginx.pid));
    ck_assert_msg(test_process_alive(nginx.pid), "nginx failed: %s", test_read_file(nginx.err_path));
    return port;
}

const json_t *host_stone(const struct host *host)
{
    static json_t *report;

    json_decref(report);
    report = json_loads(GEMPOOL(host->home, "status", "--json").out, 0, NULL);
    ck_assert_ptr_nonnull(report);
    return json_object_get(report, "stone");
}

bool host_has_role(const struct host *host, const char *role)
{
    return strcmp(json_text(host_stone(host), "role"), role) == 0;
}

static void keep_waiting(long long *started, const char *complaint)
{
    poll(NULL, 0, LOOK_AGAIN_MS);
    if (test_keep_waiting(started))
        return;
    group_print_logs();
    ck_abort_msg("%s", complaint);
}

struct host *group_master(void)
{
    for (long long started = 0;; keep_waiting(&started, "no member became master")) {
        for (struct host *host = group.hosts; host < group.hosts + group.count; host++) {
            if (!host->unwell && host_has_role(host, "master"))
                return host;
        }
    }
}

struct host *group_await_whole(int members)
{
    for (long long started = 0;; keep_waiting(&started, "the members did not all catch up")) {
        struct host *master = group_master();
        const json_t *stone = host_stone(master);
        if (json_number(stone, "members") == members && json_number(stone, "members_ready") == members)
            return master;
    }
}

struct work {
    gem_callback *body;
    void *data;
};

static void work_and_commit(void *data)
{
    const struct work *work = data;

    work->body(work->data);
    ck_assert(gem_commit());
}

void group_commit(gem_callback *body, void *data)
{
    for (const gem_exception *failure;
         (failure = gem_guard(work_and_commit, NULL, &(struct work){body, data})) != NULL; gem_abort())
        ck_assert_msg(gem_exception_is(failure, GEM_VIEW_LOST), "%s", gem_exception_message(failure));
}

static pid_t signal_process(const struct host *host, const char *label, int number)
{
    pid_t pid = test_home_pid(host->home, label);

    return pid > 0 && test_process_is_ours(pid) && kill(pid, number) == 0 ? pid : 0;
}

void host_signal(const struct host *host, int number)
{
    /* Its pid file is written a moment after it starts, and it has no environment to know it by during an
     * exec. */
    WAIT_UNTIL(signal_process(host, "stone", number) != 0);
}

/* Of its last thread: the first can be a zombie while the others still hold files. */
static void await_end(pid_t pid)
{
    int process = pid > 0 ? pidfd_open(pid, 0) : -1;

    if (process >= 0) {
        WAIT_UNTIL(poll(&(struct pollfd){process, POLLIN, 0}, 1, 0) == 1);
        close(process);
    }
}

void host_kill(const struct host *host)
{
    pid_t victims[GEMS_A_HOST + 3] = {signal_process(host, "supervisor", SIGSTOP)};

    host_signal(host, SIGKILL);
    victims[1] = test_home_pid(host->home, "stone");
    victims[2] = signal_process(host, SERVER "-maintenance", SIGKILL);
    for (int i = 0; i < GEMS_A_HOST; i++)
        victims[3 + i] = signal_process(host, test_format(SERVER "-%d", host->home->first_port + i), SIGKILL);
    signal_process(host, "supervisor", SIGKILL);
    for (size_t i = 0; i < sizeof victims / sizeof *victims; i++)
        await_end(victims[i]);
}

struct host *host_after(const struct host *host)
{
    return &group.hosts[(host - group.hosts + 1) % group.count];
}

const char *host_file(const struct host *host, const char *name)
{
    return test_format("%s/data/%s", host->home->path, name);
}

char *host_log(const struct host *host)
{
    return test_read_file(test_format("%s/log/stone.log", host->home->path));
}

void group_print_logs(void)
{
    for (int i = 0; i < group.count; i++)
        printf("== %s\n%s", group.hosts[i].listen, host_log(&group.hosts[i]));
    fflush(stdout);
}
