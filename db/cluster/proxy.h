/*
 * The thread that takes every connection to a stone in a cluster. Sessions always connect to the socket in
 * their own home, so no gem needs TLS, or to know who is master.
 *
 *   on the master's host    session --> proxy, which hands the connection itself to the stone
 *   on any other            session --> proxy ==TLS==> the master's proxy --socket pair--> the stone
 *
 * Between proxies a connection begins with a line of JSON: a roster's question, or {"ask": "session", "pid"}.
 * To the second the answer is {"leads"}, and if that is true, the session's own messages follow, with
 * those that relay.h adds for this host's page cache.
 */
#ifndef DB_CLUSTER_PROXY_H
#define DB_CLUSTER_PROXY_H

#include <sys/types.h>

#include "db/cluster/roster.h"

/* What the proxy writes to the stone's thread, whole, through a pipe. */
struct stone_message {
    enum {
        STONE_MESSAGE_WAKE, /* it only wakes the thread */
        STONE_MESSAGE_LOCAL_SESSION,
        STONE_MESSAGE_REMOTE_SESSION,
        STONE_MESSAGE_REMOVE_MEMBER
    } kind;
    int fd;
    pid_t pid;
    struct address address; /* of the session's host, or where the member replicates */
};

/* Listens, and starts the thread, which ends when this is freed. Returns NULL with a message in *error. */
struct proxy *proxy_new(TALLOC_CTX *owner, const struct cluster_config *config, struct member_status *status,
                        int stone_pipe, uint64_t cache_size, char **error);

#endif
