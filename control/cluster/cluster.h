/* What the other commands need to know of clusters. A function that fails has recorded a failure(). */
#ifndef CONTROL_CLUSTER_CLUSTER_H
#define CONTROL_CLUSTER_CLUSTER_H

#include "control/base/command.h"
#include "db/cluster/config.h"

extern const struct command_entry cluster_commands[];

/* commands.c. It starts the stone of a home that is a member, and none of its servers. */
command cluster_start;

/* report.c */

/*
 * The cluster as the home's stone sees it, or NULL if none answers. removal is NULL, or the replication
 * address of a member that it is to remove.
 */
json_t *cluster_ask(TALLOC_CTX *owner, const char *home, const char *removal);

/* Adds to the description of a stone in `gempool status`, if the home is in a cluster; and prints that. */
void cluster_describe(TALLOC_CTX *owner, const char *home, json_t *stone);
void cluster_print(const json_t *cluster);

/*
 * A number to compare before and after a backup: it changes if an election may have rolled back the home's
 * files. -1 if they cannot be copied now, as a running replica's cannot.
 */
int64_t cluster_copy_stamp(TALLOC_CTX *owner, const char *home);

/* membership.c */

command cluster_init, cluster_join, cluster_remove, cluster_leave;

#endif
