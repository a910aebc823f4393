/* The history test on a cluster of three: clients on every host, while its master is harmed again and again.
 */
#ifndef TESTS_CLUSTER_ORDEAL_H
#define TESTS_CLUSTER_ORDEAL_H

#include <stddef.h>

enum harm {
    HARM_KILL_HOST,
    HARM_FREEZE_STONE,
    HARM_KILL_STONE,
    HARM_PARTITION /* only in namespaces */
};

/* Does so many harms, taking those given in turn. Fails the test at any anomaly. */
void ordeal(const enum harm *harms, size_t count, long strikes);

#endif
