/* The verify command, which checks the repository's files as they are on the disk, and then its objects. */
#include <inttypes.h>
#include <poll.h>
#include <stdio.h>
#include <unistd.h>

#include "control/base/failure.h"
#include "control/base/files.h"
#include "control/base/progress.h"
#include "control/base/text.h"
#include "control/data/audit.h"
#include "control/data/commands.h"
#include "db/cluster/config.h"
#include "db/core/clock.h"
#include "db/core/log.h"
#include "db/session/link.h"

#define ADVICE "restore a backup with `gempool restore`"

enum {
    PRINTED_LIMIT = 1000,
    CHECKPOINT_LOOK_MS = 50,
    CHECKPOINT_WAIT_MS = 120000
};

static void tell(void *data, const char *problem)
{
    int64_t *problems = data;

    progress_end();
    if (++*problems <= PRINTED_LIMIT)
        puts(problem);
}

static bool has_checkpoint_for(const struct blank_pages *blanks, int folder)
{
    TALLOC_CTX *call = must(talloc_new(NULL));
    struct log_piece piece = {.bytes.owner = call};
    bool has = blank_pages_should_be_written(blanks, blank_pages_new(call, folder, &piece));

    talloc_free(call);
    return has;
}

static bool await_checkpoint(TALLOC_CTX *owner, const char *home, const struct blank_pages *blanks,
                             int folder)
{
    struct link *link = link_new(owner, home, "gempool verify");
    struct reader answer;

    link->starts_stone = true;
    if (!link_login(link))
        return FAIL("cannot log in: %s", link_failure(link));
    channel_begin(link->channel, MESSAGE_CHECKPOINT);
    channel_end(link->channel);
    if (!link_ask(link, MESSAGE_CHECKPOINT, &answer))
        return FAIL("the stone was lost: %s", link_failure(link));
    for (int64_t until = clock_ms() + CHECKPOINT_WAIT_MS; !has_checkpoint_for(blanks, folder);) {
        if (clock_ms() > until)
            return FAIL("the newest pages could not be checked, since the stone has not written them: is the "
                        "disk full?");
        poll(NULL, 0, CHECKPOINT_LOOK_MS);
    }
    return true;
}

/*
 * A new page that is all zeros may be damaged, or may only be waiting to be written. A checkpoint writes
 * every page, so this has the stone take one, and then reads the blank pages again.
 */
static bool check_blanks_again(const char *home, const struct blank_pages *blanks, int64_t *problems)
{
    char *path = text_format(NULL, "%s/data", home);
    struct inspection inspection = {
        .path = path, .doing = "checking new pages", .report = tell, .data = problems, .only = blanks};
    int folder = folder_open(path, path);
    bool done = folder >= 0 &&
                (has_checkpoint_for(blanks, folder) || await_checkpoint(path, home, blanks, folder)) &&
                inspect(&inspection);

    talloc_free(path);
    return done;
}

static bool verify(TALLOC_CTX *owner, const char *home)
{
    int64_t problems = 0;
    struct blank_pages *blanks;
    int64_t pages = check_files(owner, home, tell, &problems, &blanks);
    struct audit audit = {.report = tell, .data = &problems};

    if (pages < 0)
        return false;
    if (pages == 0 && problems == 0)
        return FAIL("there is no repository in %s", home);

    /*
     * The second look is skipped after damage, since it starts a stone, whose recovery could cut a damaged
     * log short. It is skipped in a cluster too: a replica logs a checkpoint before it writes the pages, so
     * new ones could be taken for damage.
     */
    if (problems == 0 && !cluster_has(home, CLUSTER_KEY) && !check_blanks_again(home, blanks, &problems))
        return false;

    bool files_hold = problems == 0;
    if (files_hold && !audit_objects(home, &audit))
        return false;
    if (problems > PRINTED_LIMIT)
        printf("and %" PRId64 " more\n", problems - PRINTED_LIMIT);
    if (!files_hold)
        return FAIL("the repository is damaged: " ADVICE);
    if (problems > 0)
        return FAIL("the repository is damaged: " ADVICE
                    ". `gempool export` and `gempool import` rebuild sizes and indexes");

    const char *mark = text_format(owner, "%s/data/" FILE_DAMAGED, home);
    if (access(mark, F_OK) == 0)
        return FAIL(
            "no damage shows now, but a write met some, and writes are still refused: see log/stone.log. "
            "If you trust the disk, remove %s to try again",
            mark);
    printf("checked %" PRId64 " pages, the log, %" PRId64 " objects, %" PRId64 " references and %" PRId64
           " indexes, and found no damage\n",
           pages, audit.objects, audit.references, audit.indexes);
    return true;
}

enum status command_verify(struct invocation *invocation)
{
    return status_of(verify(invocation, invocation->home));
}
