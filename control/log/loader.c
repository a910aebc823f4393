/* Takes the spool and commits it in batches. Being killed at any point loses no entry and repeats none. */
#include "control/log/loader.h"

#include <errno.h>
#include <fcntl.h>
#include <inttypes.h>
#include <limits.h>
#include <sodium.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/file.h>
#include <sys/stat.h>
#include <unistd.h>

#include "control/base/failure.h"
#include "control/base/files.h"
#include "control/base/process.h"
#include "control/base/text.h"
#include "control/config/registry.h"
#include "control/log/commands.h"
#include "control/log/spool_line.h"
#include "db/core/clock.h"
#include "db/core/log.h"
#include "db/log/entries.h"
#include "db/log/spool.h"
#include "db/log/symbols.h"
#include "db/transaction/transaction.h"

enum {
    /* Other writers wait while the stone applies a commit, so each is kept small. */
    BATCH_BYTES = 256 << 10,
    TRIM_STEP = 2000,
    COMMIT_TRIES = 100,
    WRITER_PATIENCE_MS = 5000,
    CODE_LIFETIME_S = 60,
    STONE_PATIENCE_MS = 60000,
    CACHE_SIZE = 4 << 20
};

struct loader {
    const char *folder;
    int64_t limit;
    int64_t age_ms;
    char *batch;
    bool stored;
    int64_t number;
};

/* Removes some of what is past the bounds, and says whether that was all. */
static bool trim(const struct loader *loader, int64_t last_id)
{
    int64_t oldest = clock_wall_ms() - loader->age_ms;
    int64_t id = 0;

    for (int count = 0; count < TRIM_STEP; count++) {
        gem_log_entry *entry = gem_log_after(loader->batch, id);
        bool stays = entry == NULL || (entry->id > last_id - loader->limit && entry->time >= oldest);
        id = entry != NULL ? entry->id : 0;
        talloc_free(entry);
        if (stays)
            return true;
        gem_log_remove(id);
    }
    return false;
}

/* Stores the file's next lines, and says whether there were any. */
static bool store_batch(const struct loader *loader, int fd, struct log_progress *progress)
{
    off_t offset = progress->offset;
    ssize_t size = pread(fd, loader->batch, BATCH_BYTES, offset);

    if (size < 0)
        gem_raise(GEM_ERROR, "cannot read the spool in %s: %s", loader->folder, strerror(errno));

    const char *last = memrchr(loader->batch, '\n', (size_t)size);
    const char *end = last != NULL ? last + 1 : loader->batch + size;
    for (const char *line = loader->batch, *next; last != NULL && line < end; line = next + 1) {
        next = memchr(line, '\n', (size_t)(end - line));
        if (next > line)
            spool_line_store(line, (size_t)(next - line), &progress->last_id);
    }
    progress->loader = loader->number;
    progress->offset = offset + (end - loader->batch);
    if (size > 0)
        entries_set_progress(*progress);
    return size > 0;
}

/* Commits until the file, if there is one, is stored and the log is within its bounds. */
static bool store(const struct loader *loader, int fd, int64_t number)
{
    for (int refusals = 0; refusals < COMMIT_TRIES;) {
        gem_begin();
        struct log_progress progress = entries_progress(number);
        bool more = fd >= 0 && store_batch(loader, fd, &progress);
        more |= !trim(loader, progress.last_id);
        if (!gem_commit()) {
            gem_abort();
            refusals++;
        } else if (!more) {
            return true;
        }
    }
    return FAIL("the object log is being changed by others too often to add to it");
}

static bool store_taken(const struct loader *loader, const char *name)
{
    char *path = text_format(loader->batch, "%s/%s" SPOOL_TAKEN, loader->folder, name);
    int fd = file_open_at(path, AT_FDCWD, path, O_RDONLY);

    if (fd < 0)
        return FAIL("cannot open %s: %s", path, strerror(errno));

    /*
     * Wait for processes that are appending, but not for one stopped in a debugger, which may lose its entry.
     */
    for (int64_t until = clock_ms() + WRITER_PATIENCE_MS;
         flock(fd, LOCK_EX | LOCK_NB) != 0 && clock_ms() < until;)
        process_nap();

    bool stored = store(loader, fd, strtoll(name, NULL, 10)) &&
                  (unlink(path) == 0 || FAIL("cannot remove %s: %s", path, strerror(errno)));
    talloc_free(path);
    return stored;
}

static bool store_all_taken(const struct loader *loader)
{
    char **names = folder_list(loader->batch, loader->folder, SPOOL_TAKEN);
    bool stored = names != NULL;

    for (; stored && *names != NULL; names++)
        stored = store_taken(loader, *names);
    return stored;
}

static bool take_new(struct loader *loader)
{
    struct timespec now;

    clock_gettime(CLOCK_REALTIME, &now);
    const char *taken = text_format(loader, "%s/%" PRId64 SPOOL_TAKEN, loader->folder,
                                    (int64_t)now.tv_sec * 1000000000 + now.tv_nsec);
    return rename(text_format(loader, "%s/" SPOOL_NEW, loader->folder), taken) == 0 || errno == ENOENT ||
           FAIL("cannot make %s: %s", taken, strerror(errno));
}

/*
 * Removes the links to modules (SPOOL_CODE, named PID-TIME) except recent ones, whose entries may not have
 * been written yet.
 */
static void remove_code(struct loader *loader, int64_t started_ms)
{
    for (char **name = folder_list(loader, loader->folder, SPOOL_CODE); name != NULL && *name != NULL;
         name++) {
        if (strtoll(*name + strcspn(*name, "-") + 1, NULL, 10) / 1000 < started_ms / 1000 - CODE_LIFETIME_S)
            unlink(text_format(loader, "%s/%s" SPOOL_CODE, loader->folder, *name));
    }
}

static void store_everything(void *data)
{
    struct loader *loader = data;

    loader->stored =
        store_all_taken(loader) && take_new(loader) && store_all_taken(loader) && store(loader, -1, 0);
}

static gem_handling on_unwritable(const gem_exception *exception, void *data)
{
    (void)data;
    return gem_exception_is(exception, GEM_UNWRITABLE) ? GEM_UNWIND : GEM_PASS;
}

/*
 * A full or damaged repository refuses writes. That is reported without raising, so that its log can still be
 * listed.
 */
static bool try_to_store(struct loader *loader)
{
    const gem_exception *refusal = gem_guard(store_everything, on_unwritable, loader);

    if (refusal != NULL) {
        failure_set("the newest entries wait in %s: %s", loader->folder, gem_exception_message(refusal));
        gem_abort();
    }
    return loader->stored;
}

/* A number that identifies this home's loader in a cluster, where neither host nor path alone is unique. */
static int64_t number_of(TALLOC_CTX *owner, const char *home)
{
    char host[HOST_NAME_MAX + 1] = "";
    uint8_t digest[crypto_hash_sha256_BYTES];

    gethostname(host, HOST_NAME_MAX);

    const char *name = text_format(owner, "%s:%s", host, home);
    crypto_hash_sha256(digest, (const uint8_t *)name, strlen(name));
    return (int64_t)load_u64(digest);
}

bool log_loader_run(TALLOC_CTX *owner, const char *home)
{
    struct loader *loader = must(talloc(owner, struct loader));
    const json_t *settings = registry_stone(loader, home);
    int64_t started_ms = clock_wall_ms();

    *loader = (struct loader){text_format(loader, "%s/" SPOOL_FOLDER, home),
                              json_number(settings, "log-limit"),
                              json_number(settings, "log-age"),
                              must(talloc_size(loader, BATCH_BYTES)),
                              false,
                              number_of(loader, home)};
    bool loaded = settings != NULL && folder_make(loader->folder, 0700) &&
                  folder_lock(loader, loader->folder) != NULL && try_to_store(loader);
    if (loaded)
        remove_code(loader, started_ms);
    symbols_forget();
    talloc_free(loader);
    return loaded;
}

struct call {
    struct invocation *invocation;
    bool (*body)(struct invocation *invocation, void *data);
    void *data;
    bool done;
};

static void make_call(void *data)
{
    struct call *call = data;

    gem_set_option(GEM_OPTION_CACHE_SIZE, CACHE_SIZE);
    gem_set_mode(GEM_TRANSACTIONLESS);
    call->done = call->body(call->invocation, call->data);
}

enum status log_loader_session(struct invocation *invocation, bool starts_stone,
                               bool (*body)(struct invocation *invocation, void *data), void *data)
{
    gem_session *session = session_new(invocation, invocation->home, "gempool log");
    struct call call = {invocation, body, data, false};

    session->link->starts_stone = starts_stone;
    session->link->timeout_ms = STONE_PATIENCE_MS;
    if (!session_login(session))
        return status_of(FAIL("%s", link_failure(session->link)));
    gem_use(session);

    const gem_exception *exception = gem_guard(make_call, NULL, &call);
    return status_of(exception == NULL ? call.done : FAIL("%s", gem_exception_message(exception)));
}

static bool load(struct invocation *invocation, void *data)
{
    (void)data;
    return log_loader_run(invocation, invocation->home);
}

enum status command_keep_log(struct invocation *invocation)
{
    return log_loader_session(invocation, false, load, NULL);
}
