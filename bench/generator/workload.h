/* What the load generator can send, and how it judges the replies. */
#ifndef BENCH_WORKLOAD_H
#define BENCH_WORKLOAD_H

#include <stdbool.h>

#include "bench/generator/client.h"

struct workload {
    const char *name;
    /* Sends a request to an application that was filled with `size` accounts or posts. */
    void (*ask)(struct client *client, long size);
    bool (*is_right)(struct client *client, const char *body);
    /* Is called before the first request and after the last reply, and exits if the effects are wrong. May be
     * NULL. */
    void (*audit)(bool before);
};

/* Each list ends with a workload that has no name. */
extern const struct workload bank_workloads[], forum_workloads[], task_workloads[];

#endif
