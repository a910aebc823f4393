/* The command cluster: the table of its actions, and the simple ones. */
#include <stdio.h>
#include <string.h>

#include "control/base/failure.h"
#include "control/base/text.h"
#include "control/cluster/cluster.h"
#include "control/supervisor/client.h"

static enum status print_key(struct invocation *invocation)
{
    struct cluster_config config;

    if (!cluster_has(invocation->home, CLUSTER_KEY))
        return status_of(FAIL("this home is in no cluster: `gempool cluster init` makes one"));

    const char *trouble = cluster_read(invocation, invocation->home, &config);
    if (trouble != NULL)
        return status_of(FAIL("%s", trouble));
    puts(key_spell(invocation, &config.key));
    return STATUS_DONE;
}

enum status cluster_start(struct invocation *invocation)
{
    if (!cluster_has(invocation->home, CLUSTER_SELF))
        return status_of(FAIL("this home is not a member of a cluster"));
    if (!client_get_stone(invocation->home))
        return STATUS_FAILED;
    puts("the member is running");
    return STATUS_DONE;
}

static const struct action {
    const char *name;
    command *run;
    bool takes_address;
    const char *options;
} actions[] = {
    {"init", cluster_init, false, " listen replication trust-network lease "},
    {"key", print_key, false, ""},
    {"join", cluster_join, true, " key listen replication trust-network "},
    {"start", cluster_start, false, ""},
    {"remove", cluster_remove, true, ""},
    {"leave", cluster_leave, false, " force "},
};

static bool check_usage(struct invocation *invocation, const struct action *action)
{
    const char *name;
    const json_t *values;

    if (action->takes_address != (invocation->operands[1] != NULL))
        return action->takes_address ? FAIL("cluster %s needs a member's ADDR:PORT", action->name)
                                     : FAIL("too many arguments");
    json_object_foreach (invocation->options, name, values) {
        if (!text_equal(name, "home") &&
            strstr(action->options, text_format(invocation, " %s ", name)) == NULL)
            return FAIL("cluster %s takes no --%s", action->name, name);
    }
    return true;
}

static enum status command_cluster(struct invocation *invocation)
{
    for (const struct action *action = actions; action < actions + COUNT_OF(actions); action++) {
        if (text_equal(invocation->operands[0], action->name))
            return check_usage(invocation, action) ? action->run(invocation) : STATUS_USAGE;
    }
    failure_set("unknown action \"%s\": expected init, key, join, start, remove or leave",
                invocation->operands[0]);
    return STATUS_USAGE;
}

const struct command_entry cluster_commands[] = {
    {"cluster", command_cluster, .operands = {"ACTION", "ADDR"}, .required = 1,
     .summary = "Share the repository among several hosts",
     .details = "`cluster init` makes this home's repository the first member of a cluster, and `cluster "
                "key` prints\n"
                "its key. `cluster join ADDR:PORT` joins through a member: as one, or without --listen, to "
                "run gems only.\n"
                "`cluster start` starts this member's stone and none of its servers. `cluster remove "
                "ADDR:PORT` removes\n"
                "a member, which may be down. `cluster leave` makes a stopped home a single host again.\n"
                "`gempool status` shows the members, their roles and their lag.",
     .options = {{"listen", "ADDR:PORT", "where this member takes sessions from other hosts, under TLS"},
                 {"replication", "ADDR:PORT", "where it talks to the other members, unprotected"},
                 {"trust-network", NULL, "let --replication be an address other than loopback"},
                 {"key", "FILE", "join: what `gempool cluster key` printed"},
                 {"lease", "DURATION", "init: how long a silent master is waited for (1s)"},
                 {"force", NULL, "leave: take the repository out of a cluster that has other members"}}},
    {0},
};
