/* Takes the spool and commits it in batches. Being killed at any point loses no entry and repeats none. */
#include "control/log/writer.h"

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
    /* A commit past FEED_COMMIT_LIMIT would make every session drop its cache. */
    BATCH_BYTES = 256 << 10,
    TRIM_STEP = 2000,
    COMMIT_TRIES = 100,
    WRITER_PATIENCE_MS = 5000,
    CODE_LIFETIME_S = 60,
    STONE_PATIENCE_MS = 60000,
    CACHE_SIZE = 4 << 20
};

struct keeper {
    const char *folder;
    int64_t limit;
    int64_t age_ms;
    char *batch;
    bool stored;
    int64_t number;
};

/* Removes some of what is past the bounds, and says whether that was all. */
static bool trim(const struct keeper *keeper, int64_t last_id)
{
    int64_t oldest = clock_wall_ms() - keeper->age_ms;
    int64_t id = 0;

    for (int count = 0; count < TRIM_STEP; count++) {
        gem_log_entry *entry = gem_log_after(keeper->batch, id);
        bool stays = entry == NULL || (entry->id > last_id - keeper->limit && entry->time >= oldest);
        id = entry != NULL ? entry->id : 0;
        talloc_free(entry);
        if (stays)
            return true;
        gem_log_remove(id);
    }
    return false;
}

/* Stores the file's next lines, and says whether there were any. */
static bool store_batch(const struct keeper *keeper, int fd, struct log_progress *progress)
{
    off_t offset = progress->offset;
    ssize_t size = pread(fd, keeper->batch, BATCH_BYTES, offset);

    if (size < 0)
        gem_raise(GEM_ERROR, "cannot read the spool in %s: %s", keeper->folder, strerror(errno));

    const char *last = memrchr(keeper->batch, '\n', (size_t)size);
    const char *end = last != NULL ? last + 1 : keeper->batch + size;
    for (const char *line = keeper->batch, *next; last != NULL && line < end; line = next + 1) {
        next = memchr(line, '\n', (size_t)(end - line));
        if (next > line)
            intake_line(line, (size_t)(next - line), &progress->last_id);
    }
    progress->keeper = keeper->number;
    progress->offset = offset + (end - keeper->batch);
    if (size > 0)
        entries_set_progress(*progress);
    return size > 0;
}

/* Commits until the file, if there is one, is stored and the log is within its bounds. */
static bool store(const struct keeper *keeper, int fd, int64_t number)
{
    for (int refusals = 0; refusals < COMMIT_TRIES;) {
        gem_begin();
        struct log_progress progress = entries_progress(number);
        bool more = fd >= 0 && store_batch(keeper, fd, &progress);
        more |= !trim(keeper, progress.last_id);
        if (!gem_commit()) {
            gem_abort();
            refusals++;
        } else if (!more) {
            return true;
        }
    }
    return FAIL("the object log is being changed by others too often to add to it");
}

static bool store_taken(const struct keeper *keeper, const char *name)
{
    char *path = text_format(keeper->batch, "%s/%s" SPOOL_TAKEN, keeper->folder, name);
    int fd = file_open_at(path, AT_FDCWD, path, O_RDONLY);

    if (fd < 0)
        return FAIL("cannot open %s: %s", path, strerror(errno));

    /* A writer that is stopped in a debugger must not hold the log up. It may lose its one entry. */
    for (int64_t until = clock_ms() + WRITER_PATIENCE_MS;
         flock(fd, LOCK_EX | LOCK_NB) != 0 && clock_ms() < until;)
        process_nap();

    bool stored = store(keeper, fd, strtoll(name, NULL, 10)) &&
                  (unlink(path) == 0 || FAIL("cannot remove %s: %s", path, strerror(errno)));
    talloc_free(path);
    return stored;
}

static bool store_all_taken(const struct keeper *keeper)
{
    char **names = folder_list(keeper->batch, keeper->folder, SPOOL_TAKEN);
    bool stored = names != NULL;

    for (; stored && *names != NULL; names++)
        stored = store_taken(keeper, *names);
    return stored;
}

static bool take_new(struct keeper *keeper)
{
    struct timespec now;

    clock_gettime(CLOCK_REALTIME, &now);
    const char *taken = text_format(keeper, "%s/%" PRId64 SPOOL_TAKEN, keeper->folder,
                                    (int64_t)now.tv_sec * 1000000000 + now.tv_nsec);
    return rename(text_format(keeper, "%s/" SPOOL_NEW, keeper->folder), taken) == 0 || errno == ENOENT ||
           FAIL("cannot make %s: %s", taken, strerror(errno));
}

/* A link's name is PID-TIME. One that is recent may be for an entry that is still being written. */
static void remove_code(struct keeper *keeper, int64_t started_ms)
{
    for (char **name = folder_list(keeper, keeper->folder, SPOOL_CODE); name != NULL && *name != NULL;
         name++) {
        if (strtoll(*name + strcspn(*name, "-") + 1, NULL, 10) / 1000 < started_ms / 1000 - CODE_LIFETIME_S)
            unlink(text_format(keeper, "%s/%s" SPOOL_CODE, keeper->folder, *name));
    }
}

static void store_everything(void *data)
{
    struct keeper *keeper = data;

    keeper->stored =
        store_all_taken(keeper) && take_new(keeper) && store_all_taken(keeper) && store(keeper, -1, 0);
}

static gem_handling on_unwritable(const gem_exception *exception, void *data)
{
    (void)data;
    return gem_exception_is(exception, GEM_UNWRITABLE) ? GEM_UNWIND : GEM_PASS;
}

/* A full or damaged repository can still be read, and that is when its log is wanted. */
static bool try_to_store(struct keeper *keeper)
{
    const gem_exception *refusal = gem_guard(store_everything, on_unwritable, keeper);

    if (refusal != NULL) {
        failure_set("the newest entries wait in %s: %s", keeper->folder, gem_exception_message(refusal));
        gem_abort();
    }
    return keeper->stored;
}

/* The homes of a cluster may have one path, or share a host. */
static int64_t number_of(TALLOC_CTX *owner, const char *home)
{
    char host[HOST_NAME_MAX + 1] = "";
    uint8_t digest[crypto_hash_sha256_BYTES];

    gethostname(host, HOST_NAME_MAX);

    const char *name = text_format(owner, "%s:%s", host, home);
    crypto_hash_sha256(digest, (const uint8_t *)name, strlen(name));
    return (int64_t)load_u64(digest);
}

bool keeper_run(TALLOC_CTX *owner, const char *home)
{
    struct keeper *keeper = must(talloc(owner, struct keeper));
    const json_t *settings = registry_stone(keeper, home);
    int64_t started_ms = clock_wall_ms();

    *keeper = (struct keeper){text_format(keeper, "%s/" SPOOL_FOLDER, home),
                              json_number(settings, "log-limit"),
                              json_number(settings, "log-age"),
                              must(talloc_size(keeper, BATCH_BYTES)),
                              false,
                              number_of(keeper, home)};
    bool kept = settings != NULL && folder_make(keeper->folder, 0700) &&
                folder_lock(keeper, keeper->folder) != NULL && try_to_store(keeper);
    if (kept)
        remove_code(keeper, started_ms);
    symbols_forget();
    talloc_free(keeper);
    return kept;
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

enum status keeper_session(struct invocation *invocation, bool starts_stone,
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

static bool keep(struct invocation *invocation, void *data)
{
    (void)data;
    return keeper_run(invocation, invocation->home);
}

enum status command_keep_log(struct invocation *invocation)
{
    return keeper_session(invocation, false, keep, NULL);
}
