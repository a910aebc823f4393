/* Appends whole, flushed log records to the archive's copies of the log files. */
#include "db/store/archive.h"

#include <errno.h>
#include <fcntl.h>
#include <inttypes.h>
#include <stdatomic.h>
#include <stdio.h>
#include <string.h>
#include <sys/random.h>
#include <sys/stat.h>
#include <unistd.h>

#include "db/core/gauges.h"
#include "db/core/log.h"
#include "db/store/disk.h"
#include "db/store/flush.h"
#include "db/store/ticker.h"

struct archive {
    struct store *store;
    int folder;
    const char *path;
    struct ticker *ticker;
    _Atomic uint32_t number; /* of the file being copied */

    /* The rest is the thread's. */
    int target; /* the lineage's folder; -1 until the place to go on from has been found */
    size_t offset;
    uint64_t end; /* as the archive records it */
    struct log_piece piece;
    struct log_piece copied;
    const char *trouble; /* in place of errno */
    bool failing;
};

/* Closes a descriptor that may not have opened, and passes on the outcome of using it. */
static bool closing(int fd, bool done)
{
    int reason = errno;

    if (fd >= 0)
        close(fd);
    errno = reason;
    return done;
}

static bool find_lineage(int folder, char lineage[LINEAGE_SIZE])
{
    uint64_t random[2];

    if (lineage_read(folder, lineage))
        return true;
    if (getrandom(random, sizeof random, 0) != sizeof random)
        return false;
    snprintf(lineage, LINEAGE_SIZE, "%016" PRIx64 "%016" PRIx64, random[0], random[1]);

    int fd = openat(folder, FILE_LINEAGE, O_WRONLY | O_CREAT | O_TRUNC | O_CLOEXEC, 0600);
    if (closing(fd, fd >= 0 && dprintf(fd, "%s\n", lineage) > 0 && fsync(fd) == 0 && fsync(folder) == 0))
        return true;

    /* The name may not be on disk, so remove it: a power cut would orphan what was archived under it. */
    int reason = errno;
    unlinkat(folder, FILE_LINEAGE, 0);
    errno = reason;
    return false;
}

/* The archive's own folder is never made: if it is missing, its disk may not be mounted. */
static bool open_target(struct archive *archive)
{
    char lineage[LINEAGE_SIZE];
    int top = open(archive->path, O_RDONLY | O_DIRECTORY | O_CLOEXEC);

    if (top >= 0 && find_lineage(archive->folder, lineage) &&
        (mkdirat(top, lineage, 0700) == 0 || errno == EEXIST) && fsync(top) == 0)
        archive->target = openat(top, lineage, O_RDONLY | O_DIRECTORY | O_CLOEXEC);
    return closing(top, archive->target >= 0);
}

/* The last try may have ended between a write and its flush, or with a flush that failed. */
static bool flush_copy(const struct archive *archive, uint32_t number)
{
    int fd = openat(archive->target, log_name((char[LOG_NAME_SIZE]){0}, number), O_RDONLY | O_CLOEXEC);

    return closing(fd, fd >= 0 && flush_and_forget(fd) && fsync(archive->target) == 0);
}

static bool find_place(struct archive *archive)
{
    const struct buffer *ours = &archive->piece.bytes;
    const struct buffer *theirs = &archive->copied.bytes;
    uint32_t first, last, first_copied, last_copied;

    if (!open_target(archive) || !log_span(archive->folder, &first, &last) ||
        !log_span(archive->target, &first_copied, &last_copied) ||
        (last_copied > 0 && !flush_copy(archive, last_copied)))
        return false;
    archive_end_read(archive->target, &archive->end);
    archive->offset = 0;
    if (last_copied < first) {
        if (last_copied > 0)
            log_warning("the log archive has a gap, which earlier backups cannot roll past: take a backup");
        atomic_store(&archive->number, first);
        return true;
    }
    if (last_copied <= last && (!log_read(archive->target, last_copied, 0, &archive->copied) ||
                                !log_read(archive->folder, last_copied, 0, &archive->piece)))
        return false;
    if (last_copied > last || theirs->size > ours->size ||
        (theirs->size > 0 && memcmp(theirs->data, ours->data, theirs->size) != 0)) {
        archive->trouble = "it holds the log of another copy of this repository. Remove data/" FILE_LINEAGE
                           ", and take a backup";
        return false;
    }
    archive->offset = theirs->size;
    atomic_store(&archive->number, last_copied);
    return true;
}

static bool copy_more(struct archive *archive)
{
    uint32_t number = atomic_load(&archive->number);
    char name[LOG_NAME_SIZE];

    if (!log_read(archive->folder, number, archive->offset, &archive->piece))
        return false;
    if (archive->piece.bytes.size == 0)
        return true;

    /*
     * A record that a power cut could still take from the log must not be in the archive. A flush through a
     * descriptor of its own would succeed just after the writer's had failed.
     */
    store_flush(archive->store);

    int fd = openat(archive->target, log_name(name, number),
                    O_WRONLY | O_CLOEXEC | (archive->offset == 0 ? O_CREAT : 0), 0600);
    if (!closing(fd, fd >= 0 && disk_write(fd, buffer_slice(&archive->piece.bytes), archive->offset) &&
                         fdatasync(fd) == 0 && (archive->offset > 0 || fsync(archive->target) == 0)))
        return false;
    archive->offset += archive->piece.bytes.size;
    return true;
}

/* The recorded end never moves back, so that a restore can tell if files have been lost from the archive. */
static bool record_end(struct archive *archive)
{
    uint64_t place = log_place(atomic_load(&archive->number), archive->offset);

    if (place <= archive->end)
        return true;
    archive->end = place;
    return archive_end_write(archive->target, place);
}

static bool catch_up(struct archive *archive)
{
    uint32_t first, last;

    /* A file is finished before the next is made, so all but the last of these are. */
    if ((archive->target < 0 && !(find_place(archive) && record_end(archive))) ||
        !log_span(archive->folder, &first, &last))
        return false;
    while (copy_more(archive) && record_end(archive)) {
        if (atomic_load(&archive->number) >= last)
            return true;
        if (archive->piece.broken)
            log_error("data/%s is damaged at byte %zu, so the log archive has a gap, which earlier backups "
                      "cannot roll past: take a backup",
                      log_name((char[LOG_NAME_SIZE]){0}, atomic_load(&archive->number)), archive->offset);
        archive->offset = 0;
        atomic_fetch_add(&archive->number, 1);
    }
    return false;
}

static void tick(void *data)
{
    struct archive *archive = data;

    archive->trouble = NULL;

    bool done = catch_up(archive);
    if (!done && !archive->failing)
        log_error("cannot archive the log in %s, so log files will pile up in the repository: %s",
                  archive->path, archive->trouble != NULL ? archive->trouble : strerror(errno));
    if (done && archive->failing)
        log_info("the log archive has caught up");
    archive->failing = !done;
    gauge_set(&gauges->archive_failing, !done);
    if (!done) {
        closing(archive->target, false);
        archive->target = -1;
    }
}

static int end_archive(struct archive *archive)
{
    talloc_free(archive->ticker);
    tick(archive);
    closing(archive->target, true);
    talloc_free(archive->piece.bytes.owner);
    return 0;
}

struct archive *archive_new(struct store *store, int folder, const char *path)
{
    struct archive *archive = must(talloc(store, struct archive));
    TALLOC_CTX *thread = must(talloc_named_const(NULL, 0, "archive thread"));
    char lineage[LINEAGE_SIZE];

    *archive = (struct archive){.store = store,
                                .folder = folder,
                                .path = path,
                                .target = -1,
                                .piece.bytes.owner = thread,
                                .copied.bytes.owner = thread};
    /* Make the lineage now, so that the first backup can name it. If this fails, the thread reports it. */
    find_lineage(folder, lineage);
    archive->ticker = ticker_new(archive, tick, archive);
    talloc_set_destructor(archive, end_archive);
    return archive;
}

uint32_t archive_needs(const struct archive *archive)
{
    return atomic_load(&archive->number);
}
