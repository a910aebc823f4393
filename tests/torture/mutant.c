/*
 * Makes a stone that is wrong in the way that TORTURE_MUTANT names, to prove that the checks can fail. The
 * linker's --wrap puts these functions between the real stone's objects, which know nothing of them.
 */
#include <pthread.h>
#include <stdlib.h>
#include <unistd.h>

#include "db/stone/blocks.h"
#include "db/stone/stone.h"

enum {
    DROPS_ONE_IN = 20
};

#define WRAPS(function) __typeof__(function) __wrap_##function, __real_##function

WRAPS(repository_commit);
WRAPS(store_flush);
WRAPS(fdatasync);
WRAPS(versions_key_changed);
WRAPS(read_operation);
WRAPS(cache_write);
WRAPS(block_add);
WRAPS(block_write);
WRAPS(block_clear);

static bool is_mutant(const char *name)
{
    const char *chosen = getenv("TORTURE_MUTANT");

    return chosen != NULL && strcmp(chosen, name) == 0;
}

static _Thread_local bool is_writer;
static _Thread_local bool skips;
static pthread_mutex_t owing = PTHREAD_MUTEX_INITIALIZER;
static int owed = -1;

void __wrap_repository_commit(struct repository *repository, uint64_t newest)
{
    is_writer = true;
    __real_repository_commit(repository, newest);
}

void __wrap_store_flush(struct store *store)
{
    skips = is_writer && is_mutant("early-reply");
    __real_store_flush(store);
    skips = false;
}

/*
 * A batch's flush is put off until just before the next of another kind, so the files stay sound and only the
 * reply is wrong. The kernel has the log, so no kill can tell.
 */
int __wrap_fdatasync(int fd)
{
    pthread_mutex_lock(&owing);
    if (skips && owed < 0) {
        owed = dup(fd);
    } else if (!skips && owed >= 0) {
        __real_fdatasync(owed);
        close(owed);
        owed = -1;
    }
    pthread_mutex_unlock(&owing);
    return skips ? 0 : __real_fdatasync(fd);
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

void __wrap_cache_write(struct cache *cache, const struct block_version *version)
{
    if (!is_mutant("lost-invalidation") || version->commit % DROPS_ONE_IN != 0)
        __real_cache_write(cache, version);
}

/* These three change and reuse a block with no sign to a session that is in the middle of reading it. */
void __wrap_block_write(struct block *block, const struct piece *piece)
{
    __real_block_write(block, piece);
    if (is_mutant("reused-block"))
        block->sequence -= 2;
}

void __wrap_block_clear(struct block *block)
{
    __real_block_clear(block);
    if (is_mutant("reused-block"))
        block->sequence -= 2;
}

bool __wrap_block_add(struct block *block, const struct block_version *version)
{
    bool added = __real_block_add(block, version);

    if (added && is_mutant("reused-block"))
        block->sequence -= 2;
    return added;
}
