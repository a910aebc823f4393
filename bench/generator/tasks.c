/* The writing requests of bench/tasks.lua, which its tasks are compared with. */
#include <stdio.h>

#include "bench/generator/workload.h"

static void ask_mark(struct client *client, long size)
{
    static long key;
    char form[64];

    (void)size;
    /* The clock keeps the keys apart from those of earlier runs. */
    key = key == 0 ? now_ns() : key + 1;
    client->subject = key;
    snprintf(form, sizeof form, "key=%ld", key);
    client_send(client, form, "/marks");
}

static bool is_mark(struct client *client, const char *body)
{
    return number_after(&body, "\"key\":\"") == client->subject;
}

const struct workload task_workloads[] = {
    {"mark", ask_mark, is_mark, NULL},
    {0},
};
