/* The command that collects garbage now. */
#include <gempool.h>
#include <inttypes.h>
#include <poll.h>
#include <stdio.h>

#include "control/base/failure.h"
#include "control/base/progress.h"
#include "control/data/commands.h"
#include "db/core/clock.h"

enum {
    BUSY_PAUSE_MS = 100
};

static bool show_progress(void *began)
{
    progress_show("collecting, seconds", (clock_ms() - *(const int64_t *)began) / 1000, 0);
    return true;
}

static void collect(void *data)
{
    const struct invocation *invocation = data;
    int64_t began = clock_ms();
    gem_collection result;

    talloc_steal(invocation, gem_login(invocation->home));
    /*
     * A collection that is already running may have begun before the objects that the user wants freed became
     * garbage. So wait for it, and run another.
     */
    for (bool told = false; (result = gem_collect(show_progress, &began)).outcome == GEM_COLLECTOR_BUSY;
         told = true) {
        if (!told)
            fputs("waiting for another collection to end\n", stderr);
        poll(NULL, 0, BUSY_PAUSE_MS);
    }
    progress_end();
    printf("freed %" PRId64 " objects, kept %" PRId64 "\n", result.freed, result.live);
}

enum status command_collect(struct invocation *invocation)
{
    const gem_exception *exception = gem_guard(collect, NULL, invocation);

    progress_end();
    return status_of(exception == NULL || FAIL("%s", gem_exception_message(exception)));
}
