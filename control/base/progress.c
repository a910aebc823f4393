/* Draws the progress line. */
#include "control/base/progress.h"

#include <inttypes.h>
#include <stdbool.h>
#include <stdio.h>
#include <unistd.h>

#include "db/core/clock.h"

#define WIPE "\r\033[K"

enum {
    REDRAW_MS = 100
};

static int64_t looked_at;
static bool shown;

void progress_show(const char *doing, int64_t done, int64_t total)
{
    int64_t now = clock_ms();

    if (now - looked_at < REDRAW_MS)
        return;
    looked_at = now;
    shown = isatty(STDERR_FILENO);
    if (shown && total > 0)
        fprintf(stderr, WIPE "%s: %d%%", doing,
                done < total ? (int)(100.0 * (double)done / (double)total) : 100);
    else if (shown)
        fprintf(stderr, WIPE "%s: %" PRId64, doing, done);
}

void progress_end(void)
{
    if (shown)
        fputs(WIPE, stderr);
    shown = false;
}
