/*
 * Reads and checks a repository's files, perhaps while a stone writes them. The trees are read first, and
 * then the log, starting from the last checkpoint before that. A page is written only after its log records,
 * so recovery with that log makes the copied pages consistent.
 */
#include "control/disk/inspection.h"

#include <errno.h>
#include <fcntl.h>
#include <inttypes.h>
#include <poll.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/file.h>
#include <sys/stat.h>
#include <unistd.h>

#include "control/base/failure.h"
#include "control/base/files.h"
#include "control/base/progress.h"
#include "control/base/text.h"
#include "control/disk/blank_pages.h"
#include "control/disk/log_replay.h"
#include "db/core/log.h"

enum {
    PIECE_SIZE = 1 << 20,
    REREADS = 8, /* with pauses that double from a millisecond */
    PROBLEMS_WITH_PAUSES = 16
};

static const char *const trees[] = {TREE_FILES};

struct walk {
    struct inspection *inspection;
    int folder;
    struct blank_pages *blanks;
    struct log_replay *replay; /* or NULL */
    uint64_t newest_change;    /* the latest place in the log that a page refers to */
    uint64_t log_end;
    int64_t done;
    int64_t total;
    int problems;
    bool log_damaged;
};

struct seal seal_read(int folder)
{
    struct seal seal = {0};
    TALLOC_CTX *call = must(talloc_new(NULL));

    disk_read(file_open_at(call, folder, "seal", O_RDONLY), &seal, sizeof seal, 0);
    talloc_free(call);
    return seal;
}

bool holds_repository(int folder)
{
    uint32_t first, last;

    return faccessat(folder, "format", F_OK, 0) == 0 || faccessat(folder, trees[0], F_OK, 0) == 0 ||
           faccessat(folder, FILE_SWAPPING, F_OK, 0) == 0 || (log_span(folder, &first, &last) && last > 0);
}

/* Returns whether to go on. */
static bool report_damage(struct walk *walk, const char *name, const char *what)
{
    const struct inspection *inspection = walk->inspection;
    char *problem = text_format(walk, "%s/%s %s", inspection->path, name, what);

    walk->problems++;
    progress_end();
    if (inspection->report == NULL)
        return FAIL("%s", problem);
    inspection->report(inspection->data, problem);
    talloc_free(problem);
    return true;
}

static bool unreadable(struct walk *walk, const char *name)
{
    return report_damage(walk, name, text_format(walk, "cannot be read: %s", strerror(errno)));
}

static bool pass_on(struct walk *walk, const char *name, struct slice bytes)
{
    const struct inspection *inspection = walk->inspection;

    walk->done += (int64_t)bytes.size;
    progress_show(inspection->doing, walk->done, walk->total);
    return inspection->copy == NULL || inspection->copy(inspection->data, name, bytes);
}

static bool keep_for_replay(struct walk *walk, const char *name, struct slice bytes)
{
    return walk->replay == NULL || log_replay_add(walk->replay, name, bytes);
}

/* Checks the file format. A running stone does not read it again, but the next cannot start without it. */
static bool check_format(struct walk *walk)
{
    char text[64] = "";
    int fd = file_open_at(walk, walk->folder, "format", O_RDONLY);

    if (fd < 0 || disk_read(fd, text, sizeof text - 1, 0) < 0)
        return unreadable(walk, "format");
    if (!text_starts(text, FORMAT_PREFIX) || strtol(text + strlen(FORMAT_PREFIX), NULL, 10) < 1)
        return report_damage(walk, "format", "does not name a gempool repository format");
    return keep_for_replay(walk, "format", (struct slice){(const uint8_t *)text, strlen(text)});
}

/* A page that was read while the stone wrote it looks damaged. Only real damage survives a reread. */
static bool is_sound_when_reread(const struct walk *walk, int fd, uint8_t *page, size_t number)
{
    for (int tries = 0; tries < REREADS; tries++) {
        poll(NULL, 0, walk->problems < PROBLEMS_WITH_PAUSES ? 1 << tries : 0);
        memset(page, 0, DISK_PAGE_SIZE);

        ssize_t size = disk_read(fd, page, DISK_PAGE_SIZE, number * DISK_PAGE_SIZE);
        if ((size == 0 || size == DISK_PAGE_SIZE) && page_examine(page, number) != PAGE_DAMAGED)
            return true;
    }
    return false;
}

static bool check_pages(struct walk *walk, size_t tree, int fd, struct buffer *piece, size_t offset)
{
    for (size_t at = 0; at < piece->size; at += DISK_PAGE_SIZE) {
        size_t number = (offset + at) / DISK_PAGE_SIZE;
        bool whole = at + DISK_PAGE_SIZE <= piece->size;
        char what[64];

        walk->inspection->pages++;
        if (!whole)
            piece->size = at + DISK_PAGE_SIZE;

        enum page_state state = whole ? page_examine(piece->data + at, number) : PAGE_DAMAGED;
        if (state == PAGE_DAMAGED && is_sound_when_reread(walk, fd, piece->data + at, number))
            state = page_examine(piece->data + at, number);
        blank_pages_note_page(walk->blanks, tree, piece->data + at, state);
        if (state == PAGE_SOUND && page_log_place(piece->data + at) > walk->newest_change)
            walk->newest_change = page_log_place(piece->data + at);
        if (state != PAGE_DAMAGED)
            continue;
        snprintf(what, sizeof what, "is damaged in page %zu", number);
        if (!report_damage(walk, trees[tree], what))
            return false;
    }
    return true;
}

/* The first piece is always read, for the count of pages. */
static bool skips_piece(struct walk *walk, size_t tree, size_t offset)
{
    const struct blank_pages *only = walk->inspection->only;

    if (only == NULL || offset == 0 ||
        blank_pages_among(only, tree, offset / DISK_PAGE_SIZE, PIECE_SIZE / DISK_PAGE_SIZE))
        return false;
    for (size_t i = 0; i < PIECE_SIZE / DISK_PAGE_SIZE; i++)
        blank_pages_note_page(walk->blanks, tree, NULL, PAGE_SOUND);
    return true;
}

static bool read_tree(struct walk *walk, size_t tree, struct buffer *piece)
{
    const char *name = trees[tree];
    int fd = file_open_at(walk, walk->folder, name, O_RDONLY);
    struct stat file;

    if (fd < 0 || fstat(fd, &file) != 0)
        return unreadable(walk, name);
    if (file.st_size == 0)
        return report_damage(walk, name, "is empty");
    /* Pages that are added from here on are in the log. */
    for (size_t offset = 0; offset < (size_t)file.st_size; offset += PIECE_SIZE) {
        if (skips_piece(walk, tree, offset))
            continue;
        /* What matters to a check is the disk, and not the kernel's copy. */
        if (walk->inspection->copy == NULL)
            posix_fadvise(fd, (off_t)offset, PIECE_SIZE, POSIX_FADV_DONTNEED);
        piece->size = 0;

        ssize_t size = disk_read(fd, buffer_reserve(piece, PIECE_SIZE), PIECE_SIZE, offset);
        if (size < 0)
            return unreadable(walk, name);
        piece->size = (size_t)size;
        if (!check_pages(walk, tree, fd, piece, offset) || !pass_on(walk, name, buffer_slice(piece)) ||
            (text_equal(name, "meta.db") && !keep_for_replay(walk, name, buffer_slice(piece))))
            return false;
        if (size < PIECE_SIZE)
            break;
    }
    return true;
}

/*
 * Checks that the log records just copied are on the disk, since a backup must not hold commits that the
 * original could still lose. A flush here would succeed even after the stone's had failed, so the records are
 * also read back from the disk.
 */
static bool confirm_log(struct walk *walk, uint32_t number, struct slice copied)
{
    char name[LOG_NAME_SIZE];
    struct log_piece kept = {.bytes.owner = walk};
    int fd = file_open_at(walk, walk->folder, log_name(name, number), O_RDONLY);

    if (fdatasync(fd) != 0 && errno != EROFS && errno != EINVAL)
        return FAIL("cannot flush %s/%s: %s", walk->inspection->path, name, strerror(errno));
    posix_fadvise(fd, 0, 0, POSIX_FADV_DONTNEED);
    if (!log_read(walk->folder, number, 0, &kept))
        return unreadable(walk, name);
    if (kept.bytes.size < copied.size || memcmp(kept.bytes.data, copied.data, copied.size) != 0)
        return FAIL("the end of %s/%s did not reach the disk: see the stone's log, and try again",
                    walk->inspection->path, name);
    return true;
}

static bool take_log_file(struct walk *walk, uint32_t number, struct slice records)
{
    char name[LOG_NAME_SIZE];

    log_name(name, number);
    blank_pages_note_log(walk->blanks, number, records);
    walk->log_end = log_place(number, records.size);
    return pass_on(walk, name, records) &&
           (number < blank_pages_first_log(walk->blanks) || keep_for_replay(walk, name, records));
}

static bool read_logs(struct walk *walk, struct log_piece *piece)
{
    char name[LOG_NAME_SIZE];
    uint32_t first, last;
    bool chained = false;

    if (!log_span(walk->folder, &first, &last) || last == 0)
        return report_damage(walk, "log.*", "is missing");
    for (uint32_t number = first; number <= last; number++) {
        uint32_t ended = piece->last;
        bool read = log_read(walk->folder, number, 0, piece);
        /* The newest file may be empty because it was just created. The one before it is then complete. */
        if (read && number == last && number > first && piece->bytes.size == 0 && !piece->broken)
            return true;

        bool sound = read && !piece->broken && piece->bytes.size > 0;
        log_name(name, number);
        if (!read ? !unreadable(walk, name)
                  : !sound && !report_damage(walk, name,
                                             text_format(walk, "is damaged at byte %zu", piece->bytes.size)))
            return false;
        if (sound && chained && piece->follows != ended &&
            !report_damage(walk, log_name((char[LOG_NAME_SIZE]){0}, number - 1), "is damaged at its end"))
            return false;
        chained = sound;
        walk->log_damaged |= !sound;
        if (sound && !take_log_file(walk, number, buffer_slice(&piece->bytes)))
            return false;
    }
    return walk->inspection->copy == NULL || walk->log_damaged ||
           confirm_log(walk, last, buffer_slice(&piece->bytes));
}

/* Recovery begins at the last checkpoint, or without one at the very first file. */
static bool check_log_start(struct walk *walk, uint32_t first)
{
    uint32_t needed = blank_pages_first_log(walk->blanks);

    if (walk->log_damaged || first <= needed)
        return true;
    walk->log_damaged = true;
    return report_damage(walk, log_name((char[LOG_NAME_SIZE]){0}, needed),
                         "is missing, and recovery would need it");
}

/*
 * A log whose end was cut off, zeroed or damaged looks like a shorter log that is sound. So its end is
 * compared with the pages and with the seal.
 */
static bool check_log_end(struct walk *walk)
{
    uint64_t durable = walk->inspection->commit;
    uint64_t reached = durable;

    if (walk->problems > 0)
        return true;
    if (walk->newest_change >= walk->log_end) {
        walk->log_damaged = true;
        return report_damage(walk, "log.*", "has lost its end: pages have changes that it does not hold");
    }
    if (walk->replay != NULL && !log_replay_run(walk->replay, &reached))
        return false;
    walk->log_damaged = reached < durable;
    return reached >= durable ||
           report_damage(
               walk, "log.*",
               text_format(walk, "has lost its end: commit %" PRIu64 " was on disk, but it stops at %" PRIu64,
                           durable, reached));
}

/* Without the whole log, there is no telling which pages it could bring back. */
static bool report_blanks(struct walk *walk)
{
    for (size_t tree = 0; tree < COUNT_OF(trees) && !walk->log_damaged; tree++) {
        struct blank_run run = {0};
        while (blank_pages_next(walk->blanks, tree, &run)) {
            char what[128];
            if (run.cut_off)
                snprintf(what, sizeof what, "is cut short: page %" PRIu64 " is missing", run.first);
            else if (run.end - run.first == 1)
                snprintf(what, sizeof what, "is damaged in page %" PRIu64 ", which is all zeros", run.first);
            else
                snprintf(what, sizeof what,
                         "is damaged in pages %" PRIu64 " to %" PRIu64 ", which are all zeros", run.first,
                         run.end - 1);
            if (!report_damage(walk, trees[tree], what))
                return false;
        }
    }
    return true;
}

/*
 * Whether fd is still the file of that name. A restore may have replaced it while we waited for its lock, and
 * the lock would then not stop the new stone from removing log files.
 */
static bool is_at(int fd, int folder, const char *name)
{
    struct stat opened, named;

    return fstat(fd, &opened) == 0 && fstatat(folder, name, &named, 0) == 0 && opened.st_ino == named.st_ino;
}

static bool read_all(struct walk *walk)
{
    struct log_piece piece = {.bytes.owner = walk};
    int held = file_open_at(walk, walk->folder, FILE_HELD, O_RDONLY);
    uint32_t first, last;
    struct stat file;

    if (held >= 0 && flock(held, LOCK_SH) != 0)
        return FAIL("cannot lock %s/" FILE_HELD ": %s", walk->inspection->path, strerror(errno));
    if (held >= 0 && !is_at(held, walk->folder, FILE_HELD))
        return FAIL("the repository in %s was replaced meanwhile: try again", walk->inspection->path);
    if (faccessat(walk->folder, FILE_SWAPPING, F_OK, 0) == 0)
        return FAIL("a restore or an import into %s has not finished", walk->inspection->path);
    if (walk->inspection->scratch != NULL &&
        (walk->replay = log_replay_new(walk, walk->inspection->scratch)) == NULL)
        return false;
    if (!check_format(walk))
        return false;
    log_span(walk->folder, &first, &last);
    walk->total = (int64_t)(last - first + 1) * LOG_FILE_SIZE;
    for (size_t i = 0; i < COUNT_OF(trees); i++)
        walk->total += fstatat(walk->folder, trees[i], &file, 0) == 0 ? file.st_size : 0;

    walk->blanks = blank_pages_new(walk, walk->folder, &piece);
    for (size_t i = 0; i < COUNT_OF(trees); i++) {
        if (!read_tree(walk, i, &piece.bytes))
            return false;
    }
    walk->inspection->commit = seal_read(walk->folder).durable;
    return read_logs(walk, &piece) && check_log_start(walk, first) && check_log_end(walk) &&
           report_blanks(walk);
}

bool inspect(struct inspection *inspection)
{
    struct walk *walk = must(talloc(NULL, struct walk));

    *walk = (struct walk){.inspection = inspection, .folder = folder_open(walk, inspection->path)};

    bool done = walk->folder >= 0 && read_all(walk);
    progress_end();
    if (inspection->owner != NULL)
        inspection->blanks = talloc_steal(inspection->owner, walk->blanks);
    talloc_free(walk);
    return done;
}

int64_t check_files(TALLOC_CTX *owner, const char *home, damage_report *report, void *data,
                    struct blank_pages **blanks)
{
    char *path = text_format(NULL, "%s/data", home);
    struct inspection inspection = {.path = path,
                                    .doing = "checking pages",
                                    .report = report,
                                    .data = data,
                                    .scratch = home,
                                    .owner = owner};
    int folder = folder_open(path, path);
    bool done = folder < 0 ? access(path, F_OK) != 0 && errno == ENOENT
                           : !holds_repository(folder) || inspect(&inspection);

    talloc_free(path);
    *blanks = inspection.blanks;
    return done ? inspection.pages : -1;
}
