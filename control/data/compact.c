/* The compact command, which asks the stone for one step at a time. */
#include <poll.h>
#include <stdio.h>

#include "control/base/failure.h"
#include "control/base/progress.h"
#include "control/data/commands.h"
#include "db/session/link.h"

enum {
    HELD_PAUSE_MS = 100,
    WHOLE = 1000
};

#define MEGABYTE ((double)(1 << 20))

static bool compact(struct link *link)
{
    struct buffer place = {.owner = link};
    struct reader answer;
    uint64_t before = 0;
    uint64_t size = 0;
    int held = 0;

    write_varint(&place, 0);
    for (enum compact_state state = COMPACT_MORE; state != COMPACT_DONE;) {
        buffer_add(channel_begin(link->channel, MESSAGE_COMPACT), place.data, place.size);
        channel_end(link->channel);
        if (!link_ask(link, MESSAGE_COMPACT, &answer))
            return FAIL("the stone was lost: %s. Compacting again is harmless", link_failure(link));
        state = read_byte(&answer);
        size = read_varint(&answer);
        before = before == 0 ? size : before;
        progress_show("compacting", (int64_t)read_varint(&answer), WHOLE);
        place.size = 0;
        buffer_add(&place, answer.at, answer.left);
        if (state == COMPACT_FULL)
            return FAIL("the disk is too full, for compacting writes to the log: make room, or lower "
                        "disk-reserve in stone.conf and restart");
        if (state == COMPACT_DAMAGED)
            return FAIL("the repository is damaged: run `gempool verify`");
        /* One held step may only be the stone removing old log files, so say nothing until the second. */
        held = state == COMPACT_HELD ? held + 1 : 0;
        if (held == 2) {
            progress_end();
            fputs("waiting for a backup or a check to end\n", stderr);
        }
        if (state == COMPACT_HELD)
            poll(NULL, 0, HELD_PAUSE_MS);
    }
    progress_end();
    printf("compacted %.1f MB to %.1f MB\n", (double)before / MEGABYTE, (double)size / MEGABYTE);
    return true;
}

enum status command_compact(struct invocation *invocation)
{
    struct link *link = link_new(invocation, invocation->home, "gempool compact");

    link->starts_stone = true;

    bool done = link_login(link) ? compact(link) : FAIL("cannot log in: %s", link_failure(link));
    progress_end();
    return status_of(done);
}
