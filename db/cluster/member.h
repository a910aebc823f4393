/*
 * The stone's process in a home that belongs to a cluster. It always has a proxy. If the home is a member,
 * it also keeps a copy of the repository, and when it is elected it opens a stone like any other on that
 * copy. A master never turns back into a replica: it steps down by running its program afresh.
 */
#ifndef DB_CLUSTER_MEMBER_H
#define DB_CLUSTER_MEMBER_H

#include "db/stone/stone.h"

/* The arguments are the program's own. Returns NULL with a message in *error. */
struct member *member_open(TALLOC_CTX *owner, struct loop *loop, const struct stone_options *options,
                           char **arguments, char **error);

/* Waits for events and handles them; or in a hurry, does not wait. */
void member_turn(struct member *member, bool hurry);

/* Counts this host's sessions, whether the master is here or elsewhere. */
size_t member_sessions(const struct member *member);

/* Answers for what it has accepted, and ends the process. */
_Noreturn void member_exit(struct member *member);

#endif
