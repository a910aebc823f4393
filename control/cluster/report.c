/* Asks the home's stone about its cluster, and shows the answer. */
#include <inttypes.h>
#include <stdio.h>
#include <unistd.h>

#include "control/base/failure.h"
#include "control/base/files.h"
#include "control/base/text.h"
#include "control/cluster/cluster.h"
#include "control/disk/inspection.h"
#include "control/supervisor/pidfile.h"
#include "db/core/home.h"
#include "db/session/link.h"
#include "db/store/disk.h"

enum {
    PATIENCE_MS = 2000
};

json_t *cluster_ask(TALLOC_CTX *owner, const char *home, const char *removal)
{
    int fd = cluster_has(home, CLUSTER_KEY) ? home_connect(home, HOME_STONE_SOCKET) : -1;
    json_t *report = NULL;
    struct reader answer;

    if (fd >= 0) {
        struct link *link = link_new(NULL, home, "cluster");
        link->timeout_ms = PATIENCE_MS;
        link->channel = channel_new(link, fd);
        buffer_add_text(channel_begin(link->channel, MESSAGE_CLUSTER),
                        json_line(link, json_owned(link, json_pack("{ss*}", "remove", removal))));
        channel_end(link->channel);
        if (link_ask(link, MESSAGE_CLUSTER, &answer))
            report = json_loadb((const char *)answer.at, answer.left, 0, NULL);
        link_drop(link);
        talloc_free(link);
    }
    if (report == NULL)
        failure_set("the stone does not answer; see %s/log/stone.log", home);
    return json_owned(owner, report);
}

static void put_figures(json_t *stone, const json_t *cluster)
{
    const json_t *members = json_object_get(cluster, "members");
    json_int_t ready = 0;
    size_t index;
    const json_t *member;

    json_array_foreach (members, index, member) {
        ready += json_flag(member, "caught_up");
        if (text_equal(json_text(member, "listen"), json_text(cluster, "listen")) &&
            json_is_integer(json_object_get(member, "lag")))
            json_object_set(stone, "lag", json_object_get(member, "lag"));
    }
    json_object_update_new(stone, json_pack("{sb sI sI}", "is_master",
                                            text_equal(json_text(cluster, "role"), "master"), "members",
                                            (json_int_t)json_array_size(members), "members_ready", ready));
}

void cluster_describe(TALLOC_CTX *owner, const char *home, json_t *stone)
{
    if (!cluster_has(home, CLUSTER_KEY))
        return;

    json_t *cluster = cluster_ask(owner, home, NULL);
    json_object_set_new(stone, "role",
                        json_string(cluster != NULL                   ? json_text(cluster, "role")
                                    : cluster_has(home, CLUSTER_SELF) ? "replica"
                                                                      : "remote"));
    if (cluster == NULL)
        return;
    json_object_set(stone, "pid", json_object_get(cluster, "pid"));
    put_figures(stone, cluster);
    json_object_del(cluster, "pid");
    json_object_del(cluster, "wrong_key");
    json_object_set(stone, "cluster", cluster);
}

void cluster_print(const json_t *cluster)
{
    size_t index;
    const json_t *member;

    if (cluster == NULL)
        return;
    printf("cluster: this home %s\n", text_equal(json_text(cluster, "role"), "master")    ? "is the master"
                                      : text_equal(json_text(cluster, "role"), "replica") ? "is a replica"
                                                                                          : "only runs gems");
    json_array_foreach (json_object_get(cluster, "members"), index, member) {
        const char *listen = json_text_or_empty(member, "listen");
        printf("  %-21s %s", listen[0] != '\0' ? listen : json_text_or_empty(member, "replication"),
               json_text_or_empty(member, "role"));
        if (json_is_integer(json_object_get(member, "commit")))
            printf(", commit %" PRId64, json_number(member, "commit"));
        if (text_equal(json_text(member, "role"), "replica") &&
            json_is_integer(json_object_get(member, "lag")))
            printf(", lag %" PRId64 "%s", json_number(member, "lag"),
                   json_flag(member, "caught_up") ? "" : ", catching up");
        putchar('\n');
    }
}

int64_t cluster_copy_stamp(TALLOC_CTX *owner, const char *home)
{
    if (!cluster_has(home, CLUSTER_KEY))
        return 0;

    const json_t *cluster = cluster_ask(owner, home, NULL);
    const char *master = json_text(cluster, "master");
    int data = folder_open(owner, text_format(owner, "%s/data", home));
    if (text_equal(json_text(cluster, "role"), "master")) {
        struct seal seal = seal_read(data);
        return (int64_t)atomic_load(&seal.epoch);
    }
    if (!cluster_has(home, CLUSTER_SELF) || faccessat(data, FILE_COPYING, F_OK, 0) == 0)
        failure_set("this home has no whole copy of the cluster's repository: run this on the master");
    else if (master != NULL)
        failure_set("a running replica's files can change under a backup: run this on the master, at %s",
                    master);
    else if (cluster != NULL || pidfile_read(owner, home, "stone") != NULL)
        failure_set("the cluster has no master: wait for one, or run `gempool stop` here first");
    else
        return 0;
    return -1;
}
