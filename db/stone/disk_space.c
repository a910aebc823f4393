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
    MARGIN = 1 << 20, /* what it takes beyond the reserve to stop refusing */
    TEXT_LOG_AHEAD = 64 << 10
};

struct room {
    struct stone *stone;
    struct timer *watch;
    int64_t looked_at;
    int64_t spare; /* beyond the reserve */
    bool full;
    bool damaged;

    /* The cost of accepted commits that the last look may not have seen: up to the mark, and since. */
    int64_t promised[2];
    uint64_t mark;
};

static bool has_file(const struct room *room, const char *name)
{
    return faccessat(room->stone->repository->folder, name, F_OK, 0) == 0;
}

static void make_ballast(const struct room *room, int64_t size)
{
    int folder = room->stone->repository->folder;
    int fd = openat(folder, FILE_BALLAST, O_WRONLY | O_CREAT | O_CLOEXEC, 0600);

    if (fd < 0)
        return;
    if (posix_fallocate(fd, 0, size) != 0)
        unlinkat(folder, FILE_BALLAST, 0);
    close(fd);
}

static void note_fullness(struct room *room, bool full)
{
    const struct stone *stone = room->stone;

    if (full && !room->full) {
        log_error("the disk is full: %s/data has %" PRIu64 " KB free, and disk-reserve is %" PRIu64
                  " KB. Writes are refused until there is room; reads go on",
                  stone->options.home, disk_free(stone->repository->folder) >> 10,
                  stone->options.disk_reserve >> 10);
        store_checkpoint_soon(stone->repository->store);
    } else if (!full && room->full) {
        log_info("the disk has room again: writes are accepted");
    }
    room->full = full;
}

static void look(struct room *room)
{
    const struct stone *stone = room->stone;
    int64_t reserve = (int64_t)stone->options.disk_reserve;
    int64_t ballast_owed = has_file(room, FILE_BALLAST) ? 0 : reserve / 2;

    if (stone->durable >= room->mark) {
        room->promised[0] = stone->durable == stone->newest ? 0 : room->promised[1];
        room->promised[1] = 0;
        room->mark = stone->newest;
    }
    room->looked_at = clock_ms();
    room->spare = store_room(stone->repository->store) - reserve - ballast_owed;
    note_fullness(room, room->spare < (room->full ? 2 * MARGIN : MARGIN));
    if (!room->full && ballast_owed > 0)
        make_ballast(room, ballast_owed);
    room->damaged = room->damaged && has_file(room, FILE_DAMAGED);
    store_rest(stone->repository->store, room_refuses(room));
}

static void watch(void *data)
{
    struct room *room = data;
    struct stat text_log;

    look(room);
    /* So that the line that says the disk is full can be written. */
    if (!room->full && fstat(STDERR_FILENO, &text_log) == 0 && S_ISREG(text_log.st_mode))
        fallocate(STDERR_FILENO, FALLOC_FL_KEEP_SIZE, text_log.st_size, TEXT_LOG_AHEAD);
    timer_start(room->watch, WATCH_MS);
}

struct room *room_new(struct stone *stone)
{
    struct room *room = must(talloc(stone, struct room));

    *room = (struct room){.stone = stone, .watch = loop_timer(room, stone->loop, watch, room)};
    room->damaged = has_file(room, FILE_DAMAGED);
    if (room->damaged)
        log_error("an earlier stone stopped at a damaged page, so writes are refused. " DAMAGE_ADVICE
                  ", or remove data/" FILE_DAMAGED " to try again");
    watch(room);
    return room;
}

bool room_refuses(const struct room *room)
{
    return room->full || room->damaged;
}

bool room_damaged(const struct room *room)
{
    return room->damaged;
}

static bool fits(const struct room *room, int64_t cost)
{
    return cost + room->promised[0] + room->promised[1] <= room->spare;
}

enum admission room_admit(struct room *room, size_t bytes, size_t writes)
{
    int64_t cost = (int64_t)(bytes * COST_PER_BYTE + writes * COST_PER_WRITE);

    if (room->full || clock_ms() - room->looked_at >= LOOK_AGAIN_MS || !fits(room, cost))
        look(room);
    if (room->damaged)
        return REFUSED_DAMAGED;
    if (room->full)
        return REFUSED_FULL;
    if (fits(room, cost)) {
        room->promised[1] += cost;
        return ADMITTED;
    }
    if (room->stone->durable < room->stone->newest)
        return ADMIT_LATER;
    log_error("the disk is too full for a commit of %zu bytes, which is refused", bytes);
    return REFUSED_FULL;
}
