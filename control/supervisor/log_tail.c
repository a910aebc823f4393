/*
 * Polls the children's log files. Pipes would be faster, but a child would block or die on its pipe if the
 * supervisor were stopped or killed.
 */
#include "control/supervisor/log_tail.h"

#include <fcntl.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

#include "control/base/files.h"
#include "control/base/text.h"
#include "db/core/log.h"

enum {
    INTERVAL_MS = 200,
    PIECE_SIZE = 65536
};

struct followed {
    struct followed *next;
    const char *path;
    int fd;
    off_t offset;
};

struct log_tail {
    struct supervisor *supervisor;
    struct followed *logs;
};

struct log_tail *log_tail_new(struct supervisor *supervisor)
{
    struct log_tail *log_tail = must(talloc_zero(supervisor, struct log_tail));

    log_tail->supervisor = supervisor;
    return log_tail;
}

static int close_followed(struct followed *log)
{
    if (log->fd >= 0)
        close(log->fd);
    log->fd = -1;
    return 0;
}

void log_tail_follow(struct log_tail *log_tail, const char *path)
{
    for (const struct followed *log = log_tail->logs; log != NULL; log = log->next) {
        if (text_equal(log->path, path))
            return;
    }
    struct followed *log = must(talloc(log_tail, struct followed));
    int fd = open(path, O_RDONLY | O_CREAT | O_CLOEXEC, 0600);
    *log = (struct followed){log_tail->logs, text_copy(log, path), fd, fd >= 0 ? lseek(fd, 0, SEEK_END) : 0};
    talloc_set_destructor(log, close_followed);
    log_tail->logs = log;
}

/* After log rotation, moves to the new file once the old one is all copied and the new has data. */
static void keep_up(struct followed *log)
{
    struct stat named;
    struct stat held = {0};
    bool written = stat(log->path, &named) == 0 && named.st_size > 0;

    if (log->fd >= 0 && fstat(log->fd, &held) == 0 && held.st_size < log->offset)
        log->offset = 0;
    if (written && named.st_ino != held.st_ino && held.st_size == log->offset) {
        close_followed(log);
        log->fd = open(log->path, O_RDONLY | O_CLOEXEC);
        log->offset = 0;
    }
}

/* Returns whether there is more to copy. */
static bool copy_piece(struct followed *log)
{
    char piece[PIECE_SIZE];

    keep_up(log);
    ssize_t size = log->fd >= 0 ? pread(log->fd, piece, sizeof piece, log->offset) : 0;
    if (size <= 0)
        return false;
    const char *last = memrchr(piece, '\n', (size_t)size);
    size_t whole = last != NULL ? (size_t)(last + 1 - piece) : (size_t)size;
    write_all(STDERR_FILENO, piece, whole);
    log->offset += (off_t)whole;
    return size == PIECE_SIZE;
}

void log_tail_advance(struct log_tail *log_tail)
{
    for (struct followed *log = log_tail->logs; log != NULL; log = log->next) {
        if (copy_piece(log))
            supervisor_again(log_tail->supervisor);
    }
    supervisor_due(log_tail->supervisor, log_tail->supervisor->now + INTERVAL_MS);
}
