/* The backup command. It reads the files itself, so the stone has nothing to do for it, and need not run. */
#include <inttypes.h>
#include <signal.h>
#include <stdio.h>
#include <unistd.h>

#include "control/backup/commands.h"
#include "control/backup/folder.h"
#include "control/base/failure.h"
#include "control/base/files.h"
#include "control/base/text.h"
#include "control/cluster/cluster.h"
#include "control/disk/inspection.h"
#include "db/core/clock.h"
#include "db/core/value.h"

enum {
    FORMAT_LIMIT = 64
};

static bool add(void *data, const char *name, struct slice bytes)
{
    return backup_folder_add(data, name, bytes);
}

enum status command_backup(struct invocation *invocation)
{
    const char *data = text_format(invocation, "%s/data", invocation->home);
    struct backup_facts facts = {.taken_ms = clock_wall_ms(), .archive_has_end = true};
    struct inspection inspection = {
        .path = data, .doing = "backing up", .copy = add, .scratch = invocation->operands[0]};
    size_t size;

    int64_t stamp = cluster_copy_stamp(invocation, invocation->home);
    if (stamp < 0)
        return STATUS_FAILED;
    signal(SIGXFSZ, SIG_IGN);
    if (access(data, F_OK) != 0)
        return status_of(
            FAIL("there is no repository in %s: run this in the project's folder, or give --home",
                 invocation->home));
    facts.format = file_read(invocation, text_format(invocation, "%s/format", data), FORMAT_LIMIT, &size);
    if (facts.format == NULL || !utf8_valid(facts.format, size))
        return status_of(FAIL("there is no repository in %s: its file format is missing or damaged", data));
    if (!lineage_read(folder_open(invocation, data), facts.lineage))
        facts.lineage[0] = '\0';

    inspection.data = backup_folder_create(invocation, invocation->operands[0]);
    if (inspection.data == NULL)
        return STATUS_FAILED;

    bool done = inspect(&inspection) && (cluster_copy_stamp(invocation, invocation->home) == stamp ||
                                         FAIL("the cluster changed masters meanwhile"));
    facts.commit = inspection.commit;
    if (!done || !backup_folder_finish(inspection.data, &facts))
        return status_of(FAIL("%s. No backup was made", failure()));
    printf("backed up commit %" PRIu64 " of %s to %s (%.1f MB)\n", facts.commit, invocation->home,
           invocation->operands[0], (double)backup_folder_size(inspection.data) / (1 << 20));
    return STATUS_DONE;
}
