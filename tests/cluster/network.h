/* A private network: the test moves to a namespace of its own, with a bridge to one for each host. */
#ifndef TESTS_CLUSTER_NETWORK_H
#define TESTS_CLUSTER_NETWORK_H

#include <stdbool.h>

#include "tests/support/home.h"

/* NULL, or why this user cannot make such a network here. It changes nothing. */
const char *network_obstacle(void);

/* Call it before anything else in a test. */
void network_make(void);
bool network_is_made(void);

/* A namespace for the host with that number, from 0; and its address. */
int network_add_host(int number);
const char *network_address(int number);

/* test_spawn in a host's namespace. */
struct test_process network_spawn(int namespace, const char *const *arguments);

/* Drops every packet between that host and the others, though the test still reaches it; and undoes that. */
void network_cut(int namespace);
void network_mend(int namespace);

#endif
