/* The verify command, which checks the repository's files as they are on the disk, and then its objects. */
#include <inttypes.h>
#include <stdio.h>
#include <unistd.h>

#include "control/data/audit.h"
#include "control/data/commands.h"
#include "control/failure.h"
#include "control/progress.h"
#include "control/text.h"

#define ADVICE "restore a backup with `gempool restore`"

enum {
    PRINTED_LIMIT = 1000
};

static void tell(void *data, const char *problem)
{
    int64_t *problems = data;

    progress_end();
    if (++*problems <= PRINTED_LIMIT)
        puts(problem);
}

static bool verify(TALLOC_CTX *owner, const char *home)
{
    int64_t problems = 0;
    int64_t pages = check_files(home, tell, &problems);
    struct audit audit = {.report = tell, .data = &problems};

    if (pages < 0)
        return false;
    if (pages == 0 && problems == 0)
        return FAIL("there is no repository in %s", home);

    /* A stone that was started on a damaged log could cut it short. */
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
