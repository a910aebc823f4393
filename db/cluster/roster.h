/*
 * What a host knows of the members. It asks each how it is, five times a lease, on a connection of its own.
 * That only says where to send sessions: who is master is for Berkeley DB to decide.
 *
 *   question   {"ask": "status", "listen", "replication"}     the last two if it is a member that asks
 *   answer     {"leads", "serves", "caught_up", "epoch", "commit", "lease_ms", "members", "format"}
 */
#ifndef DB_CLUSTER_ROSTER_H
#define DB_CLUSTER_ROSTER_H

#include <stdatomic.h>

#include "db/cluster/stream.h"

/* What the stone's thread and the proxy's tell each other. */
struct member_status {
    /* From the stone's. */
    atomic_bool leads; /* it is open for sessions */
    _Atomic uint64_t epoch;
    _Atomic uint64_t commit; /* the newest that is durable here */

    /* From the proxy's. */
    _Atomic uint64_t acknowledged; /* the master's durable commit */
    atomic_bool unlisted;          /* the master does not count this home as a member */
    atomic_bool informed;          /* that and the list of members are known, or no master can be reached */
    atomic_bool mixed;             /* a member is running whose gempool reads only an earlier format */
    atomic_int proxied_sessions;   /* this host's sessions that are waiting for a master, or use another's */
};

/* It calls on_news when the master may have changed. */
struct roster *roster_new(TALLOC_CTX *owner, struct loop *loop, struct network *network,
                          const struct cluster_config *config, struct member_status *status,
                          void (*on_news)(void *data), void *data);

/* Where the master listens, if it is another host and answers. It lasts until the loop's next turn. */
const struct address *roster_master(const struct roster *roster);

/* Why there is none. *final says that waiting will not help. */
char *roster_trouble(TALLOC_CTX *owner, const struct roster *roster, bool *final);

/* The answer to another host's question. */
json_t *roster_answer(struct roster *roster, const json_t *question);

/* For `gempool status`: see docs/cluster.md. */
json_t *roster_report(const struct roster *roster);

#endif
