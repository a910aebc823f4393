/* Claims the data folder, has a stone recover the staged repository, and swaps the files. */
#include "control/disk/staging.h"

#include <errno.h>
#include <fcntl.h>
#include <inttypes.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/file.h>
#include <sys/stat.h>
#include <sys/wait.h>
#include <unistd.h>

#include "control/base/failure.h"
#include "control/base/files.h"
#include "control/base/process.h"
#include "control/base/progress.h"
#include "control/base/text.h"
#include "control/disk/inspection.h"
#include "db/cluster/config.h"
#include "db/core/clock.h"
#include "db/core/log.h"

#define REPLACED "replaced-"
#define UNFINISHED "unfinished"

enum {
    /* Longer than a stone lingers after its last session. */
    STONE_WAIT_MS = 5000,
    OUTPUT_LIMIT = 1 << 20
};

struct staging *staging_new(TALLOC_CTX *owner, const char *home, const char *path)
{
    struct staging *staging = must(talloc(owner, struct staging));

    *staging = (struct staging){.home = home,
                                .path = text_format(staging, "%s/%s", home, path),
                                .folder = -1,
                                .data_path = text_format(staging, "%s/data", home),
                                .data = -1};
    return staging;
}

bool staging_lock(int fd)
{
    for (int64_t deadline = clock_ms() + STONE_WAIT_MS; flock(fd, LOCK_EX | LOCK_NB) != 0; process_nap()) {
        if (clock_ms() > deadline)
            return false;
    }
    return true;
}

static bool may_overwrite(const struct staging *staging, bool replace)
{
    return replace || !holds_repository(staging->data) ||
           FAIL("%s holds a repository. --replace sets it aside, and --home names another home",
                staging->data_path);
}

bool staging_claim(struct staging *staging, bool replace)
{
    if (cluster_has(staging->home, CLUSTER_KEY))
        return FAIL("this home is in a cluster, whose repository cannot be replaced: use another --home, and "
                    "make a new cluster of that");
    staging->data = folder_open(staging, staging->data_path);
    if (staging->data < 0 || !may_overwrite(staging, replace))
        return false;
    if (!staging_lock(staging->data))
        return FAIL("the repository is in use: run `gempool stop`, and end the other sessions");

    int held = file_open_at(staging, staging->data, FILE_HELD, O_RDONLY);
    if (held >= 0 && !staging_lock(held))
        return FAIL("a backup or a check is reading the repository: wait for it to end");
    return may_overwrite(staging, replace);
}

bool staging_write(struct staging *staging, const char *name, struct slice bytes)
{
    TALLOC_CTX *call = must(talloc_new(staging));
    int fd = file_open_at(call, staging->folder, name, O_WRONLY | O_CREAT | O_TRUNC);
    bool done = (fd >= 0 && disk_write(fd, bytes, 0) && fsync(fd) == 0) ||
                FAIL("cannot write %s/%s: %s", staging->path, name, strerror(errno));

    talloc_free(call);
    return done;
}

bool staging_run_stone(struct staging *staging, const char *mode, const char *argument)
{
    const char *program = process_find(staging, "gempool-stone");
    const char *output = text_format(staging, "%s/recovery.txt", staging->path);
    int64_t began = clock_ms();
    const char *const arguments[] = {program, mode, staging->path, argument, NULL};
    int status = -1;
    size_t size;

    if (program == NULL)
        return false;

    pid_t pid = process_spawn(&(struct launch){.arguments = arguments, .log = output, .end_signal = SIGKILL});
    if (pid < 0)
        return false;
    for (; waitpid(pid, &status, WNOHANG) == 0; process_nap())
        progress_show("replaying the log, seconds", (clock_ms() - began) / 1000, 0);

    char *said = file_read(staging, output, OUTPUT_LIMIT, &size);
    unlink(output);
    return status == 0 || FAIL("the copy cannot be recovered: the stone %s\n%s",
                               process_ending(staging, status), said != NULL ? text_trim(said) : "");
}

bool staging_recover(struct staging *staging, uint64_t commit, int64_t age_ms)
{
    /* Recovery fails if it ends short of this commit, and opens an epoch after this one. */
    struct seal seal = seal_read(staging->data);

    seal.durable = commit;
    return staging_write(staging, "seal", (struct slice){(const uint8_t *)&seal, sizeof seal}) &&
           staging_run_stone(staging, "--recover",
                             text_format(staging, "%" PRId64, age_ms > 0 ? age_ms / 1000 : 0)) &&
           inspect(&(struct inspection){.path = staging->path, .doing = "checking pages"});
}

/* Folders stay where they are. */
static bool move_files(struct staging *staging, const char *from_path, int from, int to)
{
    struct stat file;

    for (char **name = folder_list(staging, from_path, ""); *name != NULL; name++) {
        if (fstatat(from, *name, &file, AT_SYMLINK_NOFOLLOW) != 0 ||
            (!S_ISDIR(file.st_mode) && renameat(from, *name, to, *name) != 0))
            return false;
    }
    return fsync(to) == 0 && fsync(from) == 0;
}

/* Returns its descriptor, or -1 with errno. */
static int make_folder(struct staging *staging, int parent, const char *name)
{
    return (mkdirat(parent, name, 0700) == 0 || errno == EEXIST) && fsync(parent) == 0
               ? file_open_at(staging, parent, name, O_RDONLY | O_DIRECTORY)
               : -1;
}

static bool set_aside(struct staging *staging, int swapping)
{
    int unfinished = file_open_at(staging, swapping, UNFINISHED, O_RDONLY | O_DIRECTORY);
    int seal = file_open_at(staging, staging->data, "seal", O_WRONLY);

    /* Sessions that still map the old seal must not go on trusting their commit numbers (invariant 3). */
    if (seal >= 0 && !disk_write(seal, (struct slice){(const uint8_t *)&(uint64_t){0}, sizeof(uint64_t)}, 0))
        return false;
    return move_files(staging, staging->data_path, staging->data, unfinished >= 0 ? unfinished : swapping);
}

/*
 * Whether the folder has any of a repository's files. Some may be left after the rest were removed by hand,
 * and must not become part of the restored repository.
 */
static bool has_remains(int folder)
{
    static const char *const names[] = {TREE_FILES, "seal", FILE_LINEAGE, FILE_DAMAGED};

    for (size_t i = 0; i < COUNT_OF(names); i++) {
        if (faccessat(folder, names[i], F_OK, 0) == 0)
            return true;
    }
    return holds_repository(folder);
}

/* Renames FILE_SWAPPING, which in one step lets stones start and gives the old files their folder. */
static bool end_swap(struct staging *staging)
{
    char stamp[32];
    struct tm date;

    strftime(stamp, sizeof stamp, "%Y%m%dT%H%M%SZ", gmtime_r(&(time_t){time(NULL)}, &date));

    const char *path = mkdtemp(text_format(staging, "%s/" REPLACED "%s-XXXXXX", staging->data_path, stamp));
    if (path == NULL || renameat(staging->data, FILE_SWAPPING, AT_FDCWD, path) != 0 ||
        fsync(staging->data) != 0)
        return false;
    /* Each goes only if it is empty. */
    rmdir(text_format(staging, "%s/" UNFINISHED, path));
    staging->replaced = rmdir(path) == 0 ? NULL : path;
    return true;
}

/*
 * The files are moved one by one, because the data folder may be a mount point. That can be interrupted, so:
 *
 * The old files go into the folder FILE_SWAPPING, and no stone starts while it exists. Once they are all in
 * it, the folder UNFINISHED is made there, and the new files are moved into place. If a later run finds
 * UNFINISHED, the files in the data folder are an interrupted run's new ones, and are moved into it.
 */
bool staging_swap_in(struct staging *staging)
{
    bool occupied = has_remains(staging->data);

    unlinkat(staging->data, FILE_BALLAST, 0);

    int swapping = make_folder(staging, staging->data, FILE_SWAPPING);
    return (swapping >= 0 && (!occupied || set_aside(staging, swapping)) &&
            make_folder(staging, swapping, UNFINISHED) >= 0 &&
            move_files(staging, staging->path, staging->folder, staging->data) && end_swap(staging)) ||
           FAIL("cannot move the files into %s: %s. Run this again, with --replace", staging->data_path,
                strerror(errno));
}
