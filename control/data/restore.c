/* The restore command. A copy of the backup is checked and recovered before the repository is touched. */
#include <errno.h>
#include <inttypes.h>
#include <signal.h>
#include <stdio.h>
#include <string.h>
#include <unistd.h>

#include "control/data/bundle.h"
#include "control/data/check.h"
#include "control/data/commands.h"
#include "control/data/staging.h"
#include "control/failure.h"
#include "control/files.h"
#include "control/progress.h"
#include "control/text.h"
#include "db/core/clock.h"
#include "db/core/log.h"

struct restore {
    const char *backup;
    const char *archive; /* or NULL */
    struct staging *staging;
    struct bundle_facts facts;
};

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
    if (!log_span(restore->staging->folder, &first, &start) ||
        !log_read(restore->staging->folder, start, 0, &ours) || !log_span(folder, &first, &last))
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
            !staging_write(restore->staging, name, buffer_slice(&piece.bytes)))
            return false;
    }
    return true;
}

static bool prepare(struct restore *restore)
{
    struct staging *staging = restore->staging;
    struct bundle_facts *facts = &restore->facts;

    folder_remove(staging->path);
    return bundle_unpack(restore, restore->backup, staging->path, facts) &&
           (staging->folder = folder_open(staging, staging->path)) >= 0 &&
           (restore->archive == NULL || add_archived_logs(restore)) &&
           staging_write(staging, "format",
                         (struct slice){(const uint8_t *)facts->format, strlen(facts->format)}) &&
           staging_recover(staging, facts->commit, clock_wall_ms() - facts->taken_ms);
}

static void describe(const struct restore *restore, uint64_t commit)
{
    printf(restore->staging->data < 0 ? "the backup is sound, and would restore commit %" PRIu64 "\n"
                                      : "restored commit %" PRIu64 "\n",
           commit);
    if (restore->staging->replaced != NULL)
        printf("the repository that it replaced is in %s\n", restore->staging->replaced);
    if (restore->staging->data >= 0 && restore->facts.lineage[0] != '\0')
        puts(restore->archive == NULL
                 ? "later commits may be in the log archive: see --roll-forward"
                 : "take a backup once the stone runs: earlier ones cannot roll forward past this point");
}

enum status command_restore(struct invocation *invocation)
{
    struct restore *restore = must(talloc(invocation, struct restore));
    bool only_check = option(invocation, "check") != NULL;
    struct staging *staging =
        staging_new(restore, invocation->home,
                    only_check ? text_format(restore, "checking-%d", (int)getpid()) : "data/restoring");

    *restore = (struct restore){
        .backup = invocation->operands[0], .archive = option(invocation, "roll-forward"), .staging = staging};
    signal(SIGXFSZ, SIG_IGN);
    if (!home_create(invocation->home) ||
        (!only_check && !staging_claim(staging, option(invocation, "replace") != NULL)))
        return STATUS_FAILED;

    bool prepared = prepare(restore);
    uint64_t commit = prepared ? seal_read(staging->folder).durable : 0;
    bool done =
        prepared ? only_check || staging_swap_in(staging) : FAIL("%s\nNothing was changed", failure());
    progress_end();
    folder_remove(staging->path);
    if (done)
        describe(restore, commit);
    return status_of(done);
}
