/*
 * The thread that takes every connection to a stone in a cluster. Sessions always connect to the socket in
 * their own home, so no gem needs TLS, or to know who is master.
 *
 *   on the master's host    session --> porter, which hands the connection itself to the stone
 *   on any other            session --> porter ==TLS==> the master's porter --socket pair--> the stone
 *
 * Between porters a connection begins with a line of JSON: a roster's question, or {"ask": "session", "pid"}.
 * To the second the answer is {"leads"}, and if that is true, the session's own messages follow.
 */
#ifndef DB_CLUSTER_PORTER_H
#define DB_CLUSTER_PORTER_H

#include <sys/types.h>

#include "db/cluster/roster.h"

/* What the porter writes to the stone's thread, whole, through a pipe. */
struct errand {
    enum {
        ERRAND_NONE, /* it only wakes the thread */
        ERRAND_LOCAL_SESSION,
        ERRAND_REMOTE_SESSION,
        ERRAND_REMOVE_MEMBER
    } kind;
    int fd;
    pid_t pid;
    struct address address; /* of the session's host, or where the member replicates */
};

/* Listens, and starts the thread, which ends when this is freed. Returns NULL with a message in *error. */
struct porter *porter_new(TALLOC_CTX *owner, const struct cluster_config *config, struct bulletin *bulletin,
                          int errands, char **error);

#endif
