/*
 * An application whose gem stops itself in the middle of reading a block. It takes away its own right to read
 * the second half of each block, where the records are, and stops in the fault that follows.
 */
#include <gempool.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>

#include "db/wire/block.h"

enum {
    HALF = BLOCK_SIZE / 2,
    POST_LIMIT = 100
};

static char *blocks;
static size_t block_count;
static struct sigaction gems_action;

/* The blocks end the mapping. */
static void find_blocks(void)
{
    FILE *maps = fopen("/proc/self/maps", "re");
    char line[512];

    while (maps != NULL && fgets(line, sizeof line, maps) != NULL) {
        if (strstr(line, "gempool-page-cache") != NULL) {
            uintptr_t end = strtoull(strchr(line, '-') + 1, NULL, 16);
            blocks = (char *)(end - block_count * BLOCK_SIZE); /* NOLINT(performance-no-int-to-ptr) */
        }
    }
    if (maps != NULL)
        fclose(maps);
}

static void stop_here(int number)
{
    (void)number;
    raise(SIGSTOP);
    mprotect(blocks, block_count * BLOCK_SIZE, PROT_READ);
    sigaction(SIGSEGV, &gems_action, NULL);
}

static void protect_blocks(size_t count)
{
    block_count = count;
    find_blocks();
    sigaction(SIGSEGV, &(struct sigaction){.sa_handler = stop_here}, &gems_action);
    for (size_t i = 0; i < block_count; i++)
        mprotect(blocks + i * BLOCK_SIZE + HALF, HALF, PROT_NONE);
}

/* Any part of the record that came from another post changes it. */
static int64_t sum_of(gem_object *post)
{
    int64_t sum = gem_get_int(post, "value");

    for (const char *text = gem_get_string(post, "text"); *text != '\0'; text++)
        sum += *text;
    return sum;
}

/* The posts are found first, so that the read which stops is that of a post. */
static void list_values(gem_request *request, bool freezes)
{
    gem_object *values = gem_new_array();
    gem_object *posts[POST_LIMIT];
    int64_t count = gem_param_int(request, "count");

    if (count > POST_LIMIT)
        gem_refuse(request, 422, "too many posts");
    for (int64_t i = 0; i < count; i++)
        posts[i] = gem_find((uint64_t)(gem_param_int(request, "first") + i));
    if (freezes)
        protect_blocks((size_t)gem_param_int(request, "blocks"));
    for (int64_t i = 0; i < count; i++)
        gem_set(values, i, sum_of(posts[i]));
    gem_reply_object(request, values);
}

static void freeze(gem_request *request)
{
    list_values(request, true);
}

static void list(gem_request *request)
{
    list_values(request, false);
}

void gem_app_init(gem_app *app)
{
    gem_route(app, "GET", "/freeze", freeze);
    gem_route(app, "GET", "/list", list);
}
