/*
 * Puts a home into a cluster, and takes it out. Each step writes the files of db/cluster/config.h, has the
 * stone replaced, and waits for the stone's report to show the change. Sessions move to the new stone.
 */
#include <errno.h>
#include <inttypes.h>
#include <poll.h>
#include <signal.h>
#include <stdio.h>
#include <string.h>
#include <sys/random.h>
#include <unistd.h>

#include "control/base/failure.h"
#include "control/base/files.h"
#include "control/base/process.h"
#include "control/base/progress.h"
#include "control/base/text.h"
#include "control/cluster/cluster.h"
#include "control/config/registry.h"
#include "control/config/settings.h"
#include "control/disk/inspection.h"
#include "control/disk/staging.h"
#include "control/supervisor/client.h"
#include "control/supervisor/pidfile.h"
#include "db/core/clock.h"
#include "db/core/log.h"
#include "db/store/disk.h"
#include "db/store/replication.h"

enum {
    PATIENCE_MS = 10000,
    PATIENT_LEASES = 5, /* leases to wait for, beyond PATIENCE_MS */
    STONE_EXIT_MS = 60000,
    LOOK_MS = 50,
    ASK_AGAIN_MS = 3000,
    KEY_FILE_LIMIT = 4096
};

struct plan {
    struct invocation *invocation;
    const char *home;
    bool is_member;
    struct address listen;
    struct address replication;
    int64_t lease_ms;
    const json_t *report; /* the latest */
    TALLOC_CTX *report_memory;
};

static struct plan plan_of(struct invocation *invocation)
{
    return (struct plan){.invocation = invocation, .home = invocation->home, .lease_ms = DEFAULT_LEASE_MS};
}

static bool read_address(struct address *address, const char *text)
{
    return address_parse(address, text) ||
           FAIL("bad address \"%s\": expected an IP address and a port, such as 10.0.0.1:7400 or [::1]:7400",
                text);
}

static bool read_addresses(struct plan *plan)
{
    const char *listen = option(plan->invocation, "listen");
    const char *replication = option(plan->invocation, "replication");

    plan->is_member = true;
    if (listen == NULL || replication == NULL)
        return FAIL("a member needs both --listen and --replication");
    if (!read_address(&plan->listen, listen) || !read_address(&plan->replication, replication))
        return false;
    if (address_is_wildcard(&plan->replication))
        return FAIL("--replication is the member's name in the group, so it must be an address that the "
                    "others reach");
    if (plan->listen.port == plan->replication.port &&
        (address_is_wildcard(&plan->listen) || text_equal(plan->listen.host, plan->replication.host)))
        return FAIL("--listen and --replication need a port each");
    if (!address_is_loopback(&plan->replication) && option(plan->invocation, "trust-network") == NULL)
        return FAIL(
            "replication is neither encrypted nor authenticated, and %s is not a loopback address. Give "
            "--trust-network if only the members can reach it, as inside a WireGuard tunnel",
            plan->replication.host);
    return true;
}

static bool can_listen(const struct address *address)
{
    int fd = address_listen(address);

    return fd >= 0 ? close(fd) == 0 : FAIL("cannot listen on %s: %s", address->text, strerror(errno));
}

static bool can_be_member(const struct plan *plan)
{
    const json_t *settings = registry_stone(plan->invocation, plan->home);

    return settings != NULL && can_listen(&plan->listen) && can_listen(&plan->replication) &&
           (json_text_or_empty(settings, "log-archive")[0] == '\0' ||
            FAIL("a member of a cluster cannot have a log-archive: unset it in stone.conf"));
}

static bool put(const struct plan *plan, const char *file, const char *text)
{
    return (text == NULL || folder_make(cluster_path(plan->invocation, plan->home, ""), 0700)) &&
           (cluster_write(plan->home, file, text) ||
            FAIL("cannot change %s: %s", cluster_path(plan->invocation, plan->home, file), strerror(errno)));
}

static bool put_json(const struct plan *plan, const char *file, json_t *value)
{
    return put(plan, file, text_trim(json_line(plan->invocation, json_owned(plan->invocation, must(value)))));
}

static bool put_self(const struct plan *plan)
{
    return put_json(plan, CLUSTER_SELF,
                    json_pack("{ss ss sI}", "listen", plan->listen.text, "replication",
                              plan->replication.text, "lease_ms", (json_int_t)plan->lease_ms));
}

/* The key is removed first, since a home without it is in no cluster, whatever other files remain. */
static bool forget_cluster(const struct plan *plan)
{
    return put(plan, CLUSTER_KEY, NULL) && put(plan, CLUSTER_SELF, NULL) &&
           put(plan, CLUSTER_FOUNDING, NULL) && put(plan, CLUSTER_MEMBERS, NULL);
}

static bool end_stone(const struct plan *plan)
{
    const struct running *stone = pidfile_read(plan->invocation, plan->home, "stone");

    if (stone == NULL)
        return true;
    running_signal(stone, SIGTERM);
    return process_await(stone->pid, stone->started, STONE_EXIT_MS) ||
           FAIL("the stone does not stop; see %s/log/stone.log", plan->home);
}

static bool renew_stone(const struct plan *plan)
{
    return end_stone(plan) && client_get_stone(plan->home);
}

/* Pauses, and gets a new report from the stone. False once the wait that began then has timed out. */
static bool poll_stone(struct plan *plan, int64_t began)
{
    if (plan->report_memory != NULL)
        poll(NULL, 0, LOOK_MS);
    /* Unless it is a member, a stone with no sessions soon stops. */
    if (!cluster_has(plan->home, CLUSTER_SELF))
        client_get_stone(plan->home);
    talloc_free(plan->report_memory);
    plan->report_memory = must(talloc_new(plan->invocation));
    plan->report = cluster_ask(plan->report_memory, plan->home, NULL);
    return clock_ms() - began < PATIENCE_MS + PATIENT_LEASES * plan->lease_ms;
}

static bool await_master(struct plan *plan)
{
    for (int64_t began = clock_ms(); poll_stone(plan, began) && !json_flag(plan->report, "wrong_key");) {
        if (json_text(plan->report, "master") != NULL) {
            plan->lease_ms = json_number(plan->report, "lease_ms");
            return true;
        }
    }
    if (json_flag(plan->report, "wrong_key"))
        return FAIL("the key is wrong: the cluster refused it. `gempool cluster key` on a member prints the "
                    "right one");
    return plan->report != NULL &&
           FAIL("%s%s", json_text_or_empty(plan->report, "trouble"),
                cluster_has(plan->home, CLUSTER_SELF) ? ""
                                                      : "\nGive the --listen address of a running member");
}

/* The member whose listen or replication address this is, or NULL. */
static const json_t *find_member(const struct plan *plan, const struct address *address)
{
    size_t index;
    const json_t *member;

    json_array_foreach (json_object_get(plan->report, "members"), index, member) {
        if (text_equal(json_text(member, "listen"), address->text) ||
            text_equal(json_text(member, "replication"), address->text))
            return member;
    }
    return NULL;
}

static void print_size(const struct plan *plan)
{
    size_t count = json_array_size(json_object_get(plan->report, "members"));

    printf("the cluster has %zu member%s%s\n", count, count == 1 ? "" : "s",
           count < 3 ? ": it takes 3 to survive losing one" : "");
}

static bool found_cluster(struct plan *plan)
{
    struct cluster_key key;

    if (cluster_has(plan->home, CLUSTER_KEY))
        return FAIL("this home is in a cluster already");
    if (getrandom(&key, sizeof key, 0) != sizeof key)
        return FAIL("cannot make a key: %s", strerror(errno));
    /* First start a plain stone, which creates the repository or shows that it can be opened. */
    if (!can_be_member(plan) || !client_get_stone(plan->home) || !forget_cluster(plan) ||
        !put(plan, CLUSTER_FOUNDING, "") || !put_self(plan) ||
        !put(plan, CLUSTER_KEY, key_spell(plan->invocation, &key)))
        return false;
    if (!renew_stone(plan) || !await_master(plan))
        return FAIL("%s\n`gempool stop` and `gempool cluster leave --force` undo this", failure());
    printf(
        "this home is the master, at %s. Other hosts join with the key that `gempool cluster key` prints\n",
        json_text(plan->report, "master"));
    return true;
}

enum status cluster_init(struct invocation *invocation)
{
    struct plan plan = plan_of(invocation);
    const char *lease = option(invocation, "lease");

    if (lease != NULL)
        plan.lease_ms = settings_duration(lease);
    if (plan.lease_ms < SHORTEST_LEASE_MS || plan.lease_ms > LONGEST_LEASE_MS) {
        failure_set("--lease must be a duration from %dms to %ds", SHORTEST_LEASE_MS,
                    LONGEST_LEASE_MS / 1000);
        return STATUS_USAGE;
    }
    return read_addresses(&plan) ? status_of(found_cluster(&plan)) : STATUS_USAGE;
}

static bool read_key(const struct plan *plan, struct cluster_key *key)
{
    const char *path = option(plan->invocation, "key");
    size_t size;
    const char *text = file_read(plan->invocation, path, KEY_FILE_LIMIT, &size);

    if (text == NULL)
        return FAIL("cannot read the key in %s: %s", path, failure());
    return key_parse(text, key) ||
           FAIL("%s does not hold a cluster's key, as `gempool cluster key` on a member prints it", path);
}

/*
 * Checks that a change of members leaves a majority. The member being added or removed counts towards the
 * total but cannot acknowledge commits, since a new one has no copy yet. Berkeley DB would begin the change
 * regardless, and the cluster would then stop serving.
 */
static bool can_do_without(const struct plan *plan, const json_t *leaving)
{
    const json_t *members = json_object_get(plan->report, "members");
    size_t all = json_array_size(members) + (leaving == NULL);
    const json_t *absent = NULL;
    size_t ready = 0;
    size_t index;
    const json_t *member;

    json_array_foreach (members, index, member) {
        if (member != leaving && json_flag(member, "caught_up"))
            ready++;
        else if (member != leaving)
            absent = member;
    }
    return all <= 2 || ready > all / 2 ||
           FAIL("that would leave no majority while %s is down or catching up: wait for it, or remove it "
                "first",
                json_text_or_empty(absent, json_text_or_empty(absent, "listen")[0] != '\0' ? "listen"
                                                                                           : "replication"));
}

/* A stone that has just started has not heard from every member yet. */
static bool await_majority(struct plan *plan, const struct address *leaving)
{
    for (int64_t began = clock_ms();
         !can_do_without(plan, leaving != NULL ? find_member(plan, leaving) : NULL);) {
        if (clock_ms() - began > ASK_AGAIN_MS || !await_master(plan))
            return false;
    }
    return true;
}

static bool has_place(struct plan *plan)
{
    const json_t *same = find_member(plan, &plan->replication);

    /* A new host may take over from a dead one under its name. */
    if (find_member(plan, &plan->listen) != NULL && find_member(plan, &plan->listen) != same)
        return FAIL("%s is the address of another member", plan->listen.text);
    if (same != NULL)
        return text_equal(json_text(same, "role"), "unreachable") ||
               FAIL("%s is the address of another member", plan->replication.text);
    if (json_array_size(json_object_get(plan->report, "members")) >= MEMBER_LIMIT)
        return FAIL("a cluster may have %d members. More hosts can join to run gems only", MEMBER_LIMIT);
    return await_majority(plan, NULL);
}

/*
 * Waits until this home has copied the repository. That may take hours, so the wait times out only while
 * there is no master, or this home is not listed as a member.
 */
static bool await_copy(struct plan *plan)
{
    for (int64_t well_at = clock_ms(); poll_stone(plan, well_at);) {
        const json_t *self = find_member(plan, &plan->replication);
        if (json_flag(self, "caught_up")) {
            progress_end();
            return true;
        }
        if (self != NULL && json_text(plan->report, "master") != NULL) {
            well_at = clock_ms();
            progress_show("copying the repository", json_number(self, "commit"),
                          json_number(self, "commit") + json_number(self, "lag") + 1);
        }
    }
    progress_end();
    return FAIL("this home did not become a member: can it reach the master's replication address? See "
                "%s/log/stone.log. If `gempool status` on a member lists it, remove it there",
                plan->home);
}

static bool become_member(struct plan *plan)
{
    if (!has_place(plan) || !put_self(plan))
        return false;
    if (renew_stone(plan) && await_copy(plan))
        return true;

    const char *cause = text_copy(plan->invocation, failure());
    if (put(plan, CLUSTER_SELF, NULL))
        renew_stone(plan);
    return FAIL("%s", cause);
}

static bool join(struct plan *plan, const struct address *contact)
{
    const char *data = text_format(plan->invocation, "%s/data", plan->home);
    const char *key_path = cluster_path(plan->invocation, plan->home, CLUSTER_KEY);
    struct cluster_key key;
    size_t size;

    if (!read_key(plan, &key) || !home_create(plan->home))
        return false;
    if (cluster_has(plan->home, CLUSTER_SELF))
        return FAIL("this home is a member of a cluster already");
    if (holds_repository(folder_open(plan->invocation, data)))
        return FAIL("%s holds a repository, which the cluster's would take the place of: join with another "
                    "--home, or stop this one and move that folder away",
                    data);

    char *old_key = file_read(plan->invocation, key_path, KEY_FILE_LIMIT, &size);
    const char *new_key = key_spell(plan->invocation, &key);
    if (old_key != NULL && !text_equal(text_trim(old_key), new_key))
        return FAIL("this home runs gems for a cluster with another key: run `gempool cluster leave` first");
    if ((plan->is_member && !can_be_member(plan)) || (old_key == NULL && !forget_cluster(plan)) ||
        !end_stone(plan))
        return false;

    /* Keep the members already known, so that a mistyped address does not cut this home's gems off. */
    json_t *members = cluster_members(plan->home);
    json_array_append_new(members, json_pack("{ss ss}", "listen", contact->text, "replication", ""));
    if (put_json(plan, CLUSTER_MEMBERS, members) && put(plan, CLUSTER_KEY, new_key) && renew_stone(plan) &&
        await_master(plan) && (!plan->is_member || become_member(plan)))
        return true;

    const char *cause = text_copy(plan->invocation, failure());
    if (old_key == NULL && end_stone(plan))
        forget_cluster(plan);
    return FAIL("%s", cause);
}

enum status cluster_join(struct invocation *invocation)
{
    struct plan plan = plan_of(invocation);
    struct address contact;

    if (!read_address(&contact, invocation->operands[1]) ||
        (option(invocation, "key") == NULL && !FAIL("cluster join needs --key FILE")) ||
        ((option(invocation, "listen") != NULL || option(invocation, "replication") != NULL) &&
         !read_addresses(&plan)))
        return STATUS_USAGE;
    if (!join(&plan, &contact))
        return STATUS_FAILED;
    printf("this home %s, and the master is at %s\n", plan.is_member ? "is a member" : "runs gems only",
           json_text_or_empty(plan.report, "master"));
    print_size(&plan);
    return STATUS_DONE;
}

static bool remove_member(struct plan *plan, const struct address *address)
{
    if (!cluster_has(plan->home, CLUSTER_SELF))
        return FAIL("this home is not a member of a cluster: run this on one that is");
    if (!client_get_stone(plan->home) || !await_master(plan))
        return false;

    const json_t *member = find_member(plan, address);
    if (member == NULL)
        return FAIL("no member has the address %s: `gempool status` lists them", address->text);
    if (text_equal(json_text(member, "role"), "master"))
        return FAIL("%s is the master. Run `gempool stop` there, and remove it once another has been elected",
                    address->text);

    const char *name = text_copy(plan->invocation, json_text(member, "replication"));
    if (!await_majority(plan, address))
        return false;
    for (int64_t began = clock_ms(), asked_at = 0; poll_stone(plan, began);) {
        if (json_text(plan->report, "master") != NULL && find_member(plan, address) == NULL)
            return true;
        if (asked_at == 0 || clock_ms() - asked_at > ASK_AGAIN_MS) {
            cluster_ask(plan->report_memory, plan->home, name);
            asked_at = clock_ms();
        }
    }
    return FAIL("%s has not been removed: that takes a majority of the members. See %s/log/stone.log",
                address->text, plan->home);
}

enum status cluster_remove(struct invocation *invocation)
{
    struct plan plan = plan_of(invocation);
    struct address address;

    if (!read_address(&address, invocation->operands[1]))
        return STATUS_USAGE;
    if (!remove_member(&plan, &address))
        return STATUS_FAILED;
    printf("removed %s\n", address.text);
    print_size(&plan);
    return STATUS_DONE;
}

static bool is_last_member(const struct plan *plan)
{
    return cluster_has(plan->home, CLUSTER_SELF) &&
           json_array_size(json_owned(plan->invocation, cluster_members(plan->home))) == 1;
}

static bool leave(const struct plan *plan)
{
    int data = folder_open(plan->invocation, text_format(plan->invocation, "%s/data", plan->home));
    bool has_copy = faccessat(data, FILE_MEMBER, F_OK, 0) == 0;

    if (!has_copy && !cluster_has(plan->home, CLUSTER_KEY))
        return FAIL("this home is in no cluster");
    if (pidfile_read(plan->invocation, plan->home, "stone") != NULL ||
        pidfile_gems(plan->invocation, plan->home, NULL)[0] != NULL || (data >= 0 && !staging_lock(data)))
        return FAIL("the stone is running: run `gempool stop` first, and end the other sessions");
    if (has_copy && !is_last_member(plan) && option(plan->invocation, "force") == NULL)
        return FAIL(
            "the cluster has other members: use `gempool cluster remove`. If they are lost for good, "
            "--force makes this home's copy a repository of its own, though it may lack the latest commits");
    if (has_copy && (faccessat(data, FILE_COPYING, F_OK, 0) == 0 || faccessat(data, "format", F_OK, 0) != 0))
        return FAIL("this home was still copying the repository, and has only part of it");
    /*
     * Forget the cluster before removing the mark. Otherwise, after a crash between the two, the copy could
     * take commits of its own and then rejoin.
     */
    if (!forget_cluster(plan))
        return false;
    if (has_copy && (unlinkat(data, FILE_MEMBER, 0) != 0 || fsync(data) != 0))
        return FAIL("cannot remove data/" FILE_MEMBER ": %s", strerror(errno));
    puts(has_copy ? "this home now has the repository to itself" : "this home is no longer in the cluster");
    return true;
}

enum status cluster_leave(struct invocation *invocation)
{
    const struct plan plan = plan_of(invocation);

    return status_of(leave(&plan));
}
