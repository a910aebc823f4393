/* Appends entries to the spool. */
#include "db/log/spool.h"

#include <errno.h>
#include <fcntl.h>
#include <inttypes.h>
#include <stdatomic.h>
#include <stdio.h>
#include <sys/file.h>
#include <sys/stat.h>
#include <unistd.h>

#include "db/core/log.h"

enum {
    OPEN_TRIES = 8
};

static const struct log_source *this_source;
static _Atomic int64_t dropped;

const char *gem_priority_name(gem_priority priority)
{
    static const char *const names[] = {"trace",       "debug",   "transcript", "info",
                                        "interaction", "warning", "error",      "fatal"};

    return (unsigned)priority <= GEM_LOG_FATAL ? names[priority] : NULL;
}

void log_source_set(const struct log_source *log_source)
{
    this_source = log_source;
}

const struct log_source *log_source_get(void)
{
    return this_source;
}

static const char *origin(void)
{
    return this_source != NULL ? this_source->origin : program_invocation_short_name;
}

struct draft *log_source_begin(gem_priority priority, const char *tag, const char *label)
{
    struct draft *draft = draft_new(priority);

    if (draft == NULL) {
        log_error("there is no memory for a log entry");
        return NULL;
    }
    if (this_source != NULL)
        this_source->add_secrets(&draft->secrets);
    label = draft_mask(draft, label, strlen(label));
    if (this_source != NULL)
        log_as(gem_priority_name(priority), "%s", label);
    draft_head(draft, getpid(), origin(), tag, label);
    return draft;
}

void spool_path(char path[PATH_MAX], const char *home, const char *name)
{
    snprintf(path, PATH_MAX, "%s/" SPOOL_FOLDER "/%s", home, name);
}

int spool_open(const char *home, const char *name, int flags)
{
    char path[PATH_MAX];

    spool_path(path, home, name);
    int fd = open(path, flags | O_CREAT | O_CLOEXEC, 0600);
    if (fd >= 0 || errno != ENOENT)
        return fd;
    spool_path(path, home, "");
    mkdir(path, 0700);
    spool_path(path, home, name);
    return open(path, flags | O_CREAT | O_CLOEXEC, 0600);
}

/* Returns 0 or an errno: EAGAIN if the loader has taken this file. */
static int append_to(int fd, struct slice line, off_t limit)
{
    struct stat status;

    if (flock(fd, LOCK_SH | LOCK_NB) != 0 || fstat(fd, &status) != 0)
        return errno;
    if (status.st_nlink == 0)
        return EAGAIN;
    if (status.st_size > limit)
        return EFBIG;

    ssize_t written = write(fd, line.data, line.size);
    return written == (ssize_t)line.size ? 0 : written < 0 ? errno : ENOSPC;
}

static int append(const char *home, struct slice line, off_t limit)
{
    int failure = EAGAIN;

    for (int tries = 0; tries < OPEN_TRIES && (failure == EAGAIN || failure == EINTR); tries++) {
        int fd = spool_open(home, SPOOL_NEW, O_WRONLY | O_APPEND);
        if (fd < 0)
            return errno;
        failure = append_to(fd, line, limit);
        /* Closing would not unlock it if another thread has forked meanwhile. */
        flock(fd, LOCK_UN);
        close(fd);
    }
    return failure;
}

static void report_dropped(const char *home)
{
    int64_t count = atomic_exchange(&dropped, 0);
    struct draft *draft = count > 0 ? draft_new(GEM_LOG_WARNING) : NULL;
    char label[128];

    if (draft == NULL)
        return;
    snprintf(label, sizeof label, "entries that could not be written to the object log: %" PRId64, count);
    draft_head(draft, getpid(), origin(), "log", label);
    if (append(home, draft_finish(draft), 2 * SPOOL_LIMIT) != 0)
        dropped += count;
    draft_free(draft);
}

void spool_write(const char *home, struct draft *draft)
{
    int saved_errno = errno;
    int failure = append(home, draft_finish(draft), SPOOL_LIMIT * (draft->priority == GEM_LOG_FATAL ? 2 : 1));

    if (failure == 0)
        report_dropped(home);
    else if (dropped++ == 0)
        log_warning("dropping entries of the object log: cannot write to %s/" SPOOL_FOLDER ": %s", home,
                    failure == EFBIG ? "it is full" : strerrordesc_np(failure));
    errno = saved_errno;
}
