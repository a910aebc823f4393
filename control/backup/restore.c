/* The restore command. A copy of the backup is checked and recovered before the repository is touched. */
#include <inttypes.h>
#include <signal.h>
#include <stdio.h>
#include <string.h>
#include <unistd.h>

#include "control/backup/commands.h"
#include "control/backup/folder.h"
#include "control/backup/roll_forward.h"
#include "control/base/failure.h"
#include "control/base/files.h"
#include "control/base/progress.h"
#include "control/base/text.h"
#include "control/disk/inspection.h"
#include "control/disk/staging.h"
#include "db/core/clock.h"
#include "db/core/log.h"

struct restore {
    const char *backup;
    const char *archive; /* or NULL */
    bool accepts_loss;
    struct staging *staging;
    struct backup_facts facts;
    struct roll_forward rolled;
    uint64_t commit;     /* that the copy has reached */
    uint64_t superseded; /* the last commit of the repository being replaced, if it has the same lineage */
};

static bool permits(const struct restore *restore, const char *loss)
{
    return loss == NULL || restore->accepts_loss ||
           FAIL("%s. Find a whole copy of the archive, or add --accept-loss to restore the commits that are "
                "there",
                loss);
}

/*
 * Refuses to lose commits that the repository being replaced has. An undamaged archive can still lack them,
 * if it is an old copy or the stone could not write to it.
 */
static bool compare_with_replaced(struct restore *restore)
{
    char lineage[LINEAGE_SIZE];

    if (restore->archive == NULL || !lineage_read(restore->staging->data, lineage) ||
        !text_equal(lineage, restore->facts.lineage))
        return true;
    restore->superseded = seal_read(restore->staging->data).durable;
    return restore->superseded <= restore->commit ||
           permits(restore, text_format(restore,
                                        "the archive stops at commit %" PRIu64
                                        ", and the repository had reached %" PRIu64,
                                        restore->commit, restore->superseded));
}

static bool prepare(struct restore *restore)
{
    struct staging *staging = restore->staging;
    struct backup_facts *facts = &restore->facts;

    folder_remove(staging->path);
    if (!backup_folder_unpack(restore, restore->backup, staging->path, facts) ||
        (staging->folder = folder_open(staging, staging->path)) < 0)
        return false;
    if (restore->archive != NULL && !(roll_forward(staging, restore->archive, facts, &restore->rolled) &&
                                      permits(restore, restore->rolled.loss)))
        return false;
    if (!staging_write(staging, "format",
                       (struct slice){(const uint8_t *)facts->format, strlen(facts->format)}) ||
        !staging_recover(staging, facts->commit, clock_wall_ms() - facts->taken_ms))
        return false;
    restore->commit = seal_read(staging->folder).durable;
    return compare_with_replaced(restore);
}

static void describe(const struct restore *restore)
{
    printf(restore->staging->data < 0 ? "the backup is sound, and would restore commit %" PRIu64 "\n"
                                      : "restored commit %" PRIu64 "\n",
           restore->commit);
    if (restore->rolled.loss != NULL)
        printf("later commits may be lost: %s\n", restore->rolled.loss);
    else if (restore->archive != NULL && !restore->rolled.end_known)
        puts("an older gempool wrote this archive, and did not record its end: check that commit number");
    if (restore->superseded > restore->commit)
        printf("the commits from there to %" PRIu64 " are not in the archive\n", restore->superseded);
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

    *restore = (struct restore){.backup = invocation->operands[0],
                                .archive = option(invocation, "roll-forward"),
                                .accepts_loss = option(invocation, "accept-loss") != NULL,
                                .staging = staging};
    if (restore->accepts_loss && restore->archive == NULL) {
        failure_set("--accept-loss goes with --roll-forward");
        return STATUS_USAGE;
    }
    signal(SIGXFSZ, SIG_IGN);
    if (!home_create(invocation->home) ||
        (!only_check && !staging_claim(staging, option(invocation, "replace") != NULL)))
        return STATUS_FAILED;

    bool done = prepare(restore) ? only_check || staging_swap_in(staging)
                                 : FAIL("%s\nNothing was changed", failure());
    progress_end();
    folder_remove(staging->path);
    if (done)
        describe(restore);
    return status_of(done);
}
