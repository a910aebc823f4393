/* Namespaces have no names here, so they end with the processes in them, and nothing outside is changed. */
#include "tests/cluster/network.h"

#include <fcntl.h>
#include <linux/capability.h>
#include <sched.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/prctl.h>
#include <sys/syscall.h>
#include <sys/wait.h>
#include <unistd.h>

#define OWN_NAMESPACE "/proc/thread-self/ns/net"
#define PREFIX "10.77.0."
#define WITH_SBIN "PATH=$PATH:/usr/sbin:/sbin; "

static int bridge_namespace = -1;

static bool write_proc(const char *path, const char *format, int id)
{
    int fd = open(path, O_WRONLY | O_CLOEXEC);
    bool written = fd >= 0 && dprintf(fd, format, id, id) > 0;

    if (fd >= 0)
        close(fd);
    return written;
}

/* The user stays who they are, and ip and nft get their rights as ambient ones. */
static bool enter_user_namespace(void)
{
    struct __user_cap_header_struct header = {_LINUX_CAPABILITY_VERSION_3, 0};
    struct __user_cap_data_struct rights[2];
    int user = (int)geteuid();
    int own_group = (int)getegid();

    if (unshare(CLONE_NEWUSER | CLONE_NEWNET) != 0 || !write_proc("/proc/self/setgroups", "deny", 0) ||
        !write_proc("/proc/self/uid_map", "%d %d 1", user) ||
        !write_proc("/proc/self/gid_map", "%d %d 1", own_group) || syscall(SYS_capget, &header, rights) != 0)
        return false;
    rights[0].inheritable = CAP_TO_MASK(CAP_NET_ADMIN);
    return syscall(SYS_capset, &header, rights) == 0 &&
           prctl(PR_CAP_AMBIENT, PR_CAP_AMBIENT_RAISE, CAP_NET_ADMIN, 0, 0) == 0;
}

static bool enter_namespace(void)
{
    return geteuid() == 0 ? unshare(CLONE_NEWNET) == 0 : enter_user_namespace();
}

const char *network_obstacle(void)
{
    static const char *const obstacles[] = {NULL, "this user may not make network namespaces",
                                            "ip (the package iproute2) cannot make a bridge and a veth pair",
                                            "nft (the package nftables) cannot make a filter"};
    int status = 0;
    pid_t pid = fork();

    if (pid == 0) {
        if (enter_namespace())
            execl("/bin/sh", "sh", "-c",
                  WITH_SBIN
                  "ip link add name b type bridge && ip link add name v type veth peer name w || exit 2; "
                  "nft 'add table ip t; add chain ip t c { type filter hook input priority 0; }' || exit 3",
                  NULL);
        _exit(1);
    }
    if (waitpid(pid, &status, 0) != pid || !WIFEXITED(status) || WEXITSTATUS(status) > 3)
        return obstacles[1];
    return obstacles[WEXITSTATUS(status)];
}

struct test_process network_spawn(int namespace, const char *const *arguments)
{
    ck_assert_int_eq(setns(namespace, CLONE_NEWNET), 0);

    struct test_process process = test_spawn(arguments);
    ck_assert_int_eq(setns(bridge_namespace, CLONE_NEWNET), 0);
    return process;
}

static void run_in(int namespace, const char *script)
{
    const char *const arguments[] = {"sh", "-ec", test_format(WITH_SBIN "%s", script), NULL};

    test_succeeded(test_finish(network_spawn(namespace, arguments)), script);
}

void network_make(void)
{
    ck_assert(enter_namespace());
    bridge_namespace = open(OWN_NAMESPACE, O_RDONLY | O_CLOEXEC);
    run_in(bridge_namespace, "ip link set lo up; ip link add name hub type bridge; "
                             "ip address add " PREFIX "254/24 dev hub; ip link set hub up");
}

bool network_is_made(void)
{
    return bridge_namespace >= 0;
}

const char *network_address(int number)
{
    return test_format(PREFIX "%d", number + 1);
}

int network_add_host(int number)
{
    ck_assert_int_eq(unshare(CLONE_NEWNET), 0);

    int namespace = open(OWN_NAMESPACE, O_RDONLY | O_CLOEXEC);
    int inherited = dup(namespace);
    ck_assert_int_ge(inherited, 0);
    run_in(bridge_namespace,
           test_format("ip link add name host%d type veth peer name eth0 netns /proc/self/fd/%d; "
                       "ip link set host%d master hub up",
                       number, inherited, number));
    close(inherited);
    run_in(namespace, test_format("ip link set lo up; ip address add %s/24 dev eth0; ip link set eth0 up",
                                  network_address(number)));
    return namespace;
}

void network_cut(int namespace)
{
    run_in(namespace, "nft 'add table ip cut; "
                      "add chain ip cut in { type filter hook input priority 0; }; "
                      "add rule ip cut in iifname eth0 ip saddr != " PREFIX "254 drop; "
                      "add chain ip cut out { type filter hook output priority 0; }; "
                      "add rule ip cut out oifname eth0 ip daddr != " PREFIX "254 drop'");
}

void network_mend(int namespace)
{
    run_in(namespace, "nft delete table ip cut");
}
