/* The verify command, which checks the repository's files as they are on the disk. */
#include <inttypes.h>
#include <stdio.h>

#include "control/data/check.h"
#include "control/data/commands.h"
#include "control/failure.h"
#include "control/progress.h"

static void tell(void *data, const char *problem)
{
    int64_t *problems = data;

    ++*problems;
    progress_end();
    puts(problem);
}

static bool verify(const char *home)
{
    int64_t problems = 0;
    int64_t pages = check_files(home, tell, &problems);

    if (pages < 0)
        return false;
    if (problems > 0)
        return FAIL("the repository is damaged: restore a backup with `gempool restore`");
    if (pages == 0)
        return FAIL("there is no repository in %s", home);
    printf("checked %" PRId64 " pages and the log, and found no damage\n", pages);
    return true;
}

enum status command_verify(struct invocation *invocation)
{
    return status_of(verify(invocation->home));
}
