/* Keeps the copy of a log in a scratch folder, and has a stone recover it. */
#include "control/disk/log_replay.h"

#include <errno.h>
#include <fcntl.h>
#include <string.h>
#include <unistd.h>

#include "control/base/failure.h"
#include "control/base/files.h"
#include "control/base/text.h"
#include "control/disk/inspection.h"
#include "control/disk/staging.h"
#include "db/core/log.h"

struct log_replay {
    struct staging *staging;
};

static int remove_copy(struct log_replay *replay)
{
    folder_remove(replay->staging->path);
    return 0;
}

struct log_replay *log_replay_new(TALLOC_CTX *owner, const char *folder)
{
    struct log_replay *replay = must(talloc(owner, struct log_replay));
    struct staging *staging = staging_new(replay, folder, text_format(replay, "checking-%d", (int)getpid()));

    replay->staging = staging;
    remove_copy(replay);
    talloc_set_destructor(replay, remove_copy);
    if (!folder_make(staging->path, 0700) || (staging->folder = folder_open(staging, staging->path)) < 0)
        TALLOC_FREE(replay);
    return replay;
}

bool log_replay_add(struct log_replay *replay, const char *name, struct slice bytes)
{
    TALLOC_CTX *call = must(talloc_new(replay));
    int fd = file_open_at(call, replay->staging->folder, name, O_WRONLY | O_CREAT);
    off_t end = fd >= 0 ? lseek(fd, 0, SEEK_END) : -1;
    bool done = (end >= 0 && disk_write(fd, bytes, (size_t)end)) ||
                FAIL("cannot write %s/%s: %s", replay->staging->path, name, strerror(errno));

    talloc_free(call);
    return done;
}

bool log_replay_run(struct log_replay *replay, uint64_t *commit)
{
    if (!staging_run_stone(replay->staging, "--replay", NULL))
        return false;
    *commit = seal_read(replay->staging->folder).durable;
    remove_copy(replay);
    return access(replay->staging->path, F_OK) != 0 || FAIL("cannot remove %s", replay->staging->path);
}
