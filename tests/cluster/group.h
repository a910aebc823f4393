/* A cluster for tests: homes that are its hosts, on loopback or each in a network namespace. */
#ifndef TESTS_CLUSTER_GROUP_H
#define TESTS_CLUSTER_GROUP_H

#include <gempool.h>
#include <jansson.h>

#include "tests/support/home.h"
#include "tests/support/http_client.h"

#define SERVER "site"

enum {
    HOST_LIMIT = 5,
    GEMS_A_HOST = 2
};

struct host {
    struct test_home *home;
    const char *address;
    const char *listen;
    const char *replication;
    int namespace; /* a descriptor; -1 on loopback */
    bool unwell;   /* a test has harmed it, so it is not asked who the master is */
};

extern struct group {
    struct host hosts[HOST_LIMIT];
    int count;
    const char *key;   /* the path of its file */
    const char *lease; /* a test may set it before the cluster is founded */
} group;

/* One more host, in no cluster yet. It gets a namespace if network_make has been called. */
struct host *host_new(void);

/* The gempool command on a host. Use these for any that may start a process. */
struct test_process host_spawn(const struct host *host, const char *const *arguments);
#define ON_SPAWN(host, ...) host_spawn(host, (const char *const[]){__VA_ARGS__, NULL})
#define ON(host, ...) test_finish(ON_SPAWN(host, __VA_ARGS__))
#define ON_OK(host, ...) test_succeeded(ON(host, __VA_ARGS__), #__VA_ARGS__)

void host_found(const struct host *host);
void host_join(const struct host *host, const struct host *through);
void host_join_for_gems(const struct host *host, const struct host *through);

/* That many new hosts, as the members of a new cluster whose master is the first. */
void group_make(int members);

/* Starts a module on a host, behind an nginx of its own. setting is NULL, or KEY=VALUE. */
void host_serve(struct host *host, const char *module, const char *setting);

/* Starts an nginx for the gems of every host, and returns its port. They must all have the same ports. */
int group_front(void);

/* The object "stone" of `gempool status --json`. It lasts until the next call. */
const json_t *host_stone(const struct host *host);
bool host_has_role(const struct host *host, const char *role);

/* Waits until a host that is well is master. */
struct host *group_master(void);

/* Waits until the master has that many members, and all have caught up. Returns the master. */
struct host *group_await_whole(int members);

/* Runs a body in the current session and commits. A stall can bring an election, after which it runs again.
 */
void group_commit(gem_callback *body, void *data);

/* Signals the host's stone. */
void host_signal(const struct host *host, int number);

/* Kills every process of the host, as a power cut would. */
void host_kill(const struct host *host);

/* The next host, or after the last, the first. */
struct host *host_after(const struct host *host);

/* The path of a file in its data folder. */
const char *host_file(const struct host *host, const char *name);

char *host_log(const struct host *host);

/* The same for every host, for the message of a failure. */
void group_print_logs(void);

#endif
