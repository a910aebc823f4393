/*
 * Makes a stone that is wrong in the way that TORTURE_MUTANT names, to prove that the checks can fail. The
 * linker's --wrap puts these functions between the real stone's objects, which know nothing of them.
 */
#include <pthread.h>
#include <stdlib.h>
#include <unistd.h>

#include "db/core/log.h"
#include "db/stone/stone.h"

enum {
    DROPS_ONE_IN = 20,
    LATE_US = 5000
};

#define WRAPS(function) __typeof__(function) __wrap_##function, __real_##function

WRAPS(fdatasync);
WRAPS(versions_key_changed);
WRAPS(read_operation);
WRAPS(feed_publish);

static bool is_mutant(const char *name)
{
    const char *chosen = getenv("TORTURE_MUTANT");

    return chosen != NULL && strcmp(chosen, name) == 0;
}

static void *flush_late(void *data)
{
    int *fd = data;

    usleep(LATE_US);
    __real_fdatasync(*fd);
    close(*fd);
    free(fd);
    return NULL;
}

/* The writer does not wait for its flush. The kernel has the log, so no kill can tell. */
int __wrap_fdatasync(int fd)
{
    pthread_t thread;

    if (!is_mutant("early-reply") || gettid() == getpid())
        return __real_fdatasync(fd);

    int *copy = must(malloc(sizeof *copy));
    *copy = dup(fd);
    return pthread_create(&thread, NULL, flush_late, copy) == 0 ? pthread_detach(thread) : -1;
}

bool __wrap_versions_key_changed(struct versions *versions, struct key key, struct viewpoint viewpoint)
{
    return !is_mutant("no-conflicts") && __real_versions_key_changed(versions, key, viewpoint);
}

/* Writes still conflict, so none is lost, but a request is no longer serializable. */
bool __wrap_read_operation(struct reader *reader, struct operation *operation)
{
    while (__real_read_operation(reader, operation)) {
        if (operation_writes(operation) || !is_mutant("unchecked-reads"))
            return true;
    }
    return false;
}

/* A commit record is its number, session and sequence, a byte, and then the changes. */
uint64_t __wrap_feed_publish(struct feed *feed, struct slice commit_record)
{
    struct reader fields = reader_of(commit_record);
    uint64_t number = read_varint(&fields);

    read_varint(&fields);
    read_varint(&fields);
    read_byte(&fields);
    if (is_mutant("lost-invalidation") && number % DROPS_ONE_IN == 0)
        commit_record.size -= fields.left;
    return __real_feed_publish(feed, commit_record);
}
