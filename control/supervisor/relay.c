/* Follows log files. Pipes would be prompter, but would stall or kill the children with the supervisor. */
#include "control/supervisor/relay.h"

#include <fcntl.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

#include "control/files.h"
#include "control/text.h"
#include "db/core/log.h"

enum {
    INTERVAL_MS = 200,
    PIECE_SIZE = 65536
};

struct followed {
    struct followed *next;
    const char *path;
    off_t offset;
};

struct relay {
    struct supervisor *supervisor;
    struct followed *logs;
};

struct relay *relay_new(struct supervisor *supervisor)
{
    struct relay *relay = must(talloc_zero(supervisor, struct relay));

    relay->supervisor = supervisor;
    return relay;
}

void relay_follow(struct relay *relay, const char *path)
{
    struct stat status;

    for (const struct followed *log = relay->logs; log != NULL; log = log->next) {
        if (text_equal(log->path, path))
            return;
    }
    struct followed *log = must(talloc(relay, struct followed));
    *log =
        (struct followed){relay->logs, text_copy(log, path), stat(path, &status) == 0 ? status.st_size : 0};
    relay->logs = log;
}

/* Returns whether there is more to copy. */
static bool copy_piece(struct followed *log)
{
    char piece[PIECE_SIZE];
    struct stat status;

    if (stat(log->path, &status) != 0 || status.st_size == log->offset)
        return false;
    if (status.st_size < log->offset)
        log->offset = 0;
    int fd = open(log->path, O_RDONLY | O_CLOEXEC);
    if (fd < 0)
        return false;
    ssize_t size = pread(fd, piece, sizeof piece, log->offset);
    close(fd);
    if (size <= 0)
        return false;
    const char *last = memrchr(piece, '\n', (size_t)size);
    size_t whole = last != NULL ? (size_t)(last + 1 - piece) : (size_t)size;
    write_all(STDERR_FILENO, piece, whole);
    log->offset += (off_t)whole;
    return size == PIECE_SIZE;
}

void relay_advance(struct relay *relay)
{
    for (struct followed *log = relay->logs; log != NULL; log = log->next) {
        if (copy_piece(log))
            supervisor_again(relay->supervisor);
    }
    supervisor_due(relay->supervisor, relay->supervisor->now + INTERVAL_MS);
}
