/*
 * Decides whether there is room for a commit. A write that fails ends the stone, so commits are refused while
 * the disk still has a reserve. Half as much again is kept in a ballast file, for when something else fills
 * the disk. A repository that has been found damaged takes no commits either.
 */
#include <fcntl.h>
#include <inttypes.h>
#include <sys/stat.h>
#include <unistd.h>

#include "db/core/clock.h"
#include "db/core/log.h"
#include "db/stone/stone.h"
#include "db/store/disk.h"

enum {
    LOOK_AGAIN_MS = 10,
    WATCH_MS = 1000,
    /* A record goes to the log and to a page that may be half empty, and so may the one that it replaces. */
    COST_PER_BYTE = 6,
    COST_PER_WRITE = 512,
    MARGIN = 1 << 20, /* needed beyond the reserve; twice this ends a refusal */
    TEXT_LOG_AHEAD = 64 << 10
};

struct disk_space {
    struct stone *stone;
    struct timer *watch;
    int64_t looked_at;
    int64_t spare; /* beyond the reserve */
    bool full;
    bool damaged;

    /*
     * The estimated cost of accepted commits that the last measurement of free space may not include: [0] for
     * those up to the commit mark, and [1] for later ones.
     */
    int64_t promised[2];
    uint64_t mark;
};

static bool has_file(const struct disk_space *space, const char *name)
{
    return faccessat(space->stone->repository->folder, name, F_OK, 0) == 0;
}

static void make_ballast(const struct disk_space *space, int64_t size)
{
    int folder = space->stone->repository->folder;
    int fd = openat(folder, FILE_BALLAST, O_WRONLY | O_CREAT | O_CLOEXEC, 0600);

    if (fd < 0)
        return;
    if (posix_fallocate(fd, 0, size) != 0)
        unlinkat(folder, FILE_BALLAST, 0);
    close(fd);
}

static void note_fullness(struct disk_space *space, bool full)
{
    const struct stone *stone = space->stone;

    if (full && !space->full) {
        log_error("the disk is full: %s/data has %" PRIu64 " KB free, and disk-reserve is %" PRIu64
                  " KB. Writes are refused until there is room; reads go on",
                  stone->options.home, disk_free(stone->repository->folder) >> 10,
                  stone->options.disk_reserve >> 10);
        store_checkpoint_soon(stone->repository->store);
    } else if (!full && space->full) {
        log_info("the disk has room again: writes are accepted");
    }
    space->full = full;
}

static void look(struct disk_space *space)
{
    const struct stone *stone = space->stone;
    int64_t reserve = (int64_t)stone->options.disk_reserve;
    int64_t ballast_owed = has_file(space, FILE_BALLAST) ? 0 : reserve / 2;

    if (stone->durable >= space->mark) {
        space->promised[0] = stone->durable == stone->newest ? 0 : space->promised[1];
        space->promised[1] = 0;
        space->mark = stone->newest;
    }
    space->looked_at = clock_ms();
    space->spare = store_free_space(stone->repository->store) - reserve - ballast_owed;
    note_fullness(space, space->spare < (space->full ? 2 * MARGIN : MARGIN));
    if (!space->full && ballast_owed > 0)
        make_ballast(space, ballast_owed);
    space->damaged = space->damaged && has_file(space, FILE_DAMAGED);
    store_rest(stone->repository->store, disk_space_refuses(space));
}

static void watch(void *data)
{
    struct disk_space *space = data;
    struct stat text_log;

    look(space);
    /* Reserve space in the text log now, so that the message about a full disk can be written later. */
    if (!space->full && fstat(STDERR_FILENO, &text_log) == 0 && S_ISREG(text_log.st_mode))
        fallocate(STDERR_FILENO, FALLOC_FL_KEEP_SIZE, text_log.st_size, TEXT_LOG_AHEAD);
    timer_start(space->watch, WATCH_MS);
}

struct disk_space *disk_space_new(struct stone *stone)
{
    struct disk_space *space = must(talloc(stone, struct disk_space));

    *space = (struct disk_space){.stone = stone, .watch = loop_timer(space, stone->loop, watch, space)};
    space->damaged = has_file(space, FILE_DAMAGED);
    if (space->damaged)
        log_error("an earlier stone stopped at a damaged page, so writes are refused. " DAMAGE_ADVICE
                  ", or remove data/" FILE_DAMAGED " to try again");
    watch(space);
    return space;
}

bool disk_space_refuses(const struct disk_space *space)
{
    return space->full || space->damaged;
}

bool disk_space_damaged(const struct disk_space *space)
{
    return space->damaged;
}

static bool fits(const struct disk_space *space, int64_t cost)
{
    return cost + space->promised[0] + space->promised[1] <= space->spare;
}

enum admission disk_space_admit(struct disk_space *space, size_t bytes, size_t writes)
{
    int64_t cost = (int64_t)(bytes * COST_PER_BYTE + writes * COST_PER_WRITE);

    if (space->full || clock_ms() - space->looked_at >= LOOK_AGAIN_MS || !fits(space, cost))
        look(space);
    if (space->damaged)
        return REFUSED_DAMAGED;
    if (space->full)
        return REFUSED_FULL;
    if (fits(space, cost)) {
        space->promised[1] += cost;
        return ADMITTED;
    }
    if (space->stone->durable < space->stone->newest)
        return ADMIT_LATER;
    log_error("the disk is too full for a commit of %zu bytes, which is refused", bytes);
    return REFUSED_FULL;
}
