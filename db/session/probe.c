/* The PROBE question. */
#include "db/session/probe.h"

#include "db/core/home.h"
#include "db/session/link.h"

enum {
    PATIENCE_MS = 2000
};

bool stone_probe(const char *home, struct stone_facts *facts)
{
    int fd = home_connect(home, HOME_STONE_SOCKET);
    struct reader answer;

    if (fd < 0)
        return false;

    struct link *link = link_new(NULL, home, "probe");
    link->timeout_ms = PATIENCE_MS;
    link->channel = channel_new(link, fd);
    write_varint(channel_begin(link->channel, MESSAGE_PROBE), WIRE_VERSION);
    channel_end(link->channel);

    bool answered = link_ask(link, MESSAGE_PROBE, &answer);
    if (answered) {
        facts->pid = (int64_t)read_varint(&answer);
        facts->epoch = (int64_t)read_varint(&answer);
        facts->newest = (int64_t)read_varint(&answer);
        facts->durable = (int64_t)read_varint(&answer);
        facts->sessions = (int64_t)read_varint(&answer);
        facts->continuations = (int64_t)read_varint(&answer);
        facts->continuation_history = (int64_t)read_varint(&answer);
        facts->backlog = (int64_t)read_varint(&answer);
        enum outcome outlook = read_byte(&answer);
        facts->full = outlook == OUTCOME_FULL;
        facts->damaged = outlook == OUTCOME_DAMAGED;
    }
    link_drop(link);
    talloc_free(link);
    return answered && !answer.failed;
}
