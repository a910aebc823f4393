/* The restore command. A copy of the backup is checked and recovered before the repository is touched. */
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

#include "control/data/bundle.h"
#include "control/data/check.h"
#include "control/data/commands.h"
#include "control/failure.h"
#include "control/files.h"
#include "control/process.h"
#include "control/progress.h"
#include "control/text.h"
#include "db/core/clock.h"
#include "db/core/log.h"

#define DRAFT "restoring"
#define REPLACED "replaced-"

enum {
    /* Longer than a stone lingers after its last session. */
    STONE_WAIT_MS = 5000,
    OUTPUT_LIMIT = 1 << 20
};

struct restore {
    const char *backup;
    const char *archive; /* or NULL */
    const char *data_path;
    const char *draft_path;
    int data; /* -1 when the backup is only being checked */
    int draft;
    struct bundle_facts facts;
    const char *replaced; /* the folder that the old files went to, if there were any */
};

/* False, without a failure, if someone else keeps it for too long. */
static bool take_lock(int fd)
{
    for (int64_t deadline = clock_ms() + STONE_WAIT_MS; flock(fd, LOCK_EX | LOCK_NB) != 0; process_nap()) {
        if (clock_ms() > deadline)
            return false;
    }
    return true;
}

static bool may_overwrite(const struct restore *restore, bool replace)
{
    return replace || !holds_repository(restore->data) ||
           FAIL("%s holds a repository. --replace sets it aside, and --home restores to another home",
                restore->data_path);
}

static bool claim_data(struct restore *restore, bool replace)
{
    restore->data = folder_open(restore, restore->data_path);
    if (restore->data < 0 || !may_overwrite(restore, replace))
        return false;
    if (!take_lock(restore->data))
        return FAIL("the repository is in use: run `gempool stop`, and end the other sessions");

    int held = file_open_at(restore, restore->data, FILE_HELD, O_RDONLY);
    if (held >= 0 && !take_lock(held))
        return FAIL("a backup or a check is reading the repository: wait for it to end");
    return may_overwrite(restore, replace);
}

static bool write_draft(struct restore *restore, const char *name, struct slice bytes)
{
    TALLOC_CTX *call = must(talloc_new(restore));
    int fd = file_open_at(call, restore->draft, name, O_WRONLY | O_CREAT | O_TRUNC);
    bool done = (fd >= 0 && disk_write(fd, bytes, 0) && fsync(fd) == 0) ||
                FAIL("cannot write %s/%s: %s", restore->draft_path, name, strerror(errno));

    talloc_free(call);
    return done;
}

/* The backup's last log file and the archive's copy of it are the same as far as both go. */
static bool agree(const struct buffer *one, const struct buffer *other)
{
    size_t size = one->size < other->size ? one->size : other->size;

    return size > 0 && memcmp(one->data, other->data, size) == 0;
}

static bool add_archived_logs(struct restore *restore)
{
    const char *path = text_format(restore, "%s/%s", restore->archive, restore->facts.lineage);
    struct log_piece ours = {.bytes.owner = restore};
    struct log_piece piece = {.bytes.owner = restore};
    char name[LOG_NAME_SIZE];
    uint32_t first, start, last;

    if (restore->facts.lineage[0] == '\0')
        return FAIL("the backup cannot roll forward: log-archive was not set when it was taken");

    int folder = folder_open(restore, path);
    if (folder < 0)
        return FAIL("%s is not the log archive of this backup: %s", restore->archive, failure());
    if (!log_span(restore->draft, &first, &start) || !log_read(restore->draft, start, 0, &ours) ||
        !log_span(folder, &first, &last))
        return FAIL("cannot read the log files: %s", strerror(errno));
    for (uint32_t number = start, ended = 0; number <= last; number++, ended = piece.last) {
        progress_show("copying the log archive", number - start, last - start + 1);
        log_name(name, number);
        bool read = log_read(folder, number, 0, &piece);
        /* The archive's last file may have been made and not yet written. */
        if (read && number == last && piece.bytes.size == 0 && !piece.broken)
            break;
        if (!read || piece.broken || piece.bytes.size == 0 ||
            !(number == start ? agree(&ours.bytes, &piece.bytes) : piece.follows == ended))
            return FAIL("%s/%s is missing or damaged, or does not follow on from the log before it. To roll "
                        "forward as far as that, move it and the later files away",
                        path, name);
        if ((number > start || piece.bytes.size > ours.bytes.size) &&
            !write_draft(restore, name, buffer_slice(&piece.bytes)))
            return false;
    }
    return true;
}

static bool recover(struct restore *restore)
{
    /* Recovery fails if it ends short of this commit, and opens an epoch after this one. */
    struct seal seal = seal_read(restore->data);
    const char *format = restore->facts.format;
    const char *program = process_find(restore, "gempool-stone");
    const char *output = text_format(restore, "%s/recovery.txt", restore->draft_path);
    int64_t began = clock_ms();
    int64_t age_ms = clock_wall_ms() - restore->facts.taken_ms;
    const char *const arguments[] = {program, "--recover", restore->draft_path,
                                     text_format(restore, "%" PRId64, age_ms > 0 ? age_ms / 1000 : 0), NULL};
    int status = -1;
    size_t size;

    seal.durable = restore->facts.commit;
    if (program == NULL ||
        !write_draft(restore, "seal", (struct slice){(const uint8_t *)&seal, sizeof seal}) ||
        !write_draft(restore, "format", (struct slice){(const uint8_t *)format, strlen(format)}))
        return false;

    pid_t pid = process_spawn(&(struct launch){.arguments = arguments, .log = output, .end_signal = SIGKILL});
    if (pid < 0)
        return false;
    for (; waitpid(pid, &status, WNOHANG) == 0; process_nap())
        progress_show("replaying the log, seconds", (clock_ms() - began) / 1000, 0);

    char *said = file_read(restore, output, OUTPUT_LIMIT, &size);
    unlink(output);
    return status == 0 || FAIL("the backup cannot be recovered: the stone %s\n%s",
                               process_ending(restore, status), said != NULL ? text_trim(said) : "");
}

static bool prepare(struct restore *restore)
{
    folder_remove(restore->draft_path);
    return bundle_unpack(restore, restore->backup, restore->draft_path, &restore->facts) &&
           (restore->draft = folder_open(restore, restore->draft_path)) >= 0 &&
           (restore->archive == NULL || add_archived_logs(restore)) && recover(restore) &&
           inspect(&(struct inspection){.path = restore->draft_path, .doing = "checking pages"});
}

/* Folders stay where they are. */
static bool move_files(struct restore *restore, const char *from_path, int from, int to)
{
    struct stat file;

    for (char **name = folder_list(restore, from_path, ""); *name != NULL; name++) {
        if (fstatat(from, *name, &file, AT_SYMLINK_NOFOLLOW) != 0 ||
            (!S_ISDIR(file.st_mode) && !text_equal(*name, FILE_SWAPPING) &&
             renameat(from, *name, to, *name) != 0))
            return false;
    }
    return fsync(to) == 0 && fsync(from) == 0;
}

static bool set_aside(struct restore *restore)
{
    char stamp[32];
    struct tm date;
    int seal = file_open_at(restore, restore->data, "seal", O_WRONLY);

    /* Sessions that still map the old seal must not go on trusting their feed (invariant 3). */
    if (seal >= 0 && !disk_write(seal, (struct slice){(const uint8_t *)&(uint64_t){0}, sizeof(uint64_t)}, 0))
        return false;
    unlinkat(restore->data, FILE_BALLAST, 0);
    strftime(stamp, sizeof stamp, "%Y%m%dT%H%M%SZ", gmtime_r(&(time_t){time(NULL)}, &date));
    restore->replaced = mkdtemp(text_format(restore, "%s/" REPLACED "%s-XXXXXX", restore->data_path, stamp));

    int folder = restore->replaced != NULL ? folder_open(restore, restore->replaced) : -1;
    return folder >= 0 && move_files(restore, restore->data_path, restore->data, folder);
}

/* What is left when the data has been removed by hand must not pass to the restored repository. */
static bool has_remains(int folder)
{
    static const char *const names[] = {TREE_FILES, "seal", FILE_LINEAGE, FILE_DAMAGED};

    for (size_t i = 0; i < COUNT_OF(names); i++) {
        if (faccessat(folder, names[i], F_OK, 0) == 0)
            return true;
    }
    return holds_repository(folder);
}

/* File by file, because the folder may be a mount point. No stone starts while the marker is there. */
static bool swap_in(struct restore *restore)
{
    return (file_open_at(restore, restore->data, FILE_SWAPPING, O_WRONLY | O_CREAT) >= 0 &&
            fsync(restore->data) == 0 && (!has_remains(restore->data) || set_aside(restore)) &&
            move_files(restore, restore->draft_path, restore->draft, restore->data) &&
            unlinkat(restore->data, FILE_SWAPPING, 0) == 0 && fsync(restore->data) == 0) ||
           FAIL("cannot move the files into %s: %s. Run `gempool restore --replace` again",
                restore->data_path, strerror(errno));
}

static void describe(const struct restore *restore, uint64_t commit)
{
    printf(restore->data < 0 ? "the backup is sound, and would restore commit %" PRIu64 "\n"
                             : "restored commit %" PRIu64 "\n",
           commit);
    if (restore->replaced != NULL)
        printf("the repository that it replaced is in %s\n", restore->replaced);
    if (restore->data >= 0 && restore->facts.lineage[0] != '\0')
        puts(restore->archive == NULL
                 ? "later commits may be in the log archive: see --roll-forward"
                 : "take a backup once the stone runs: earlier ones cannot roll forward past this point");
}

enum status command_restore(struct invocation *invocation)
{
    struct restore *restore = must(talloc(invocation, struct restore));
    bool only_check = option(invocation, "check") != NULL;

    *restore = (struct restore){.backup = invocation->operands[0],
                                .archive = option(invocation, "roll-forward"),
                                .data_path = text_format(restore, "%s/data", invocation->home),
                                .data = -1};
    restore->draft_path = only_check ? text_format(restore, "%s/checking-%d", invocation->home, (int)getpid())
                                     : text_format(restore, "%s/" DRAFT, restore->data_path);
    signal(SIGXFSZ, SIG_IGN);
    if (!home_create(invocation->home) ||
        (!only_check && !claim_data(restore, option(invocation, "replace") != NULL)))
        return STATUS_FAILED;

    bool prepared = prepare(restore);
    uint64_t commit = prepared ? seal_read(restore->draft).durable : 0;
    bool done = prepared ? only_check || swap_in(restore) : FAIL("%s\nNothing was changed", failure());
    progress_end();
    folder_remove(restore->draft_path);
    if (done)
        describe(restore, commit);
    return status_of(done);
}
