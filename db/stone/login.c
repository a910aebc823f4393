/* The beginning and end of a session, and the questions that need no view. */
#include <errno.h>
#include <inttypes.h>
#include <sys/mman.h>
#include <unistd.h>

#include "db/core/log.h"
#include "db/stone/memory.h"
#include "db/stone/stone.h"

static bool speaks_our_version(struct client *client, struct reader *fields)
{
    uint64_t version = read_varint(fields);

    if (version != WIRE_VERSION)
        client_dismiss(client,
                       "this program speaks wire version %" PRIu64 " and the running stone speaks %d: "
                       "after upgrading gempool, run gempool restart",
                       version, WIRE_VERSION);
    return version == WIRE_VERSION;
}

/*
 * Ends the token's old session. The new one is about to learn from the receipt which commits landed, so no
 * commit that is still unread on the old connection may land afterwards (invariant 4).
 */
static void fence(struct stone *stone, uint64_t token)
{
    struct client *other;

    TAILQ_FOREACH (other, &stone->clients, link) {
        if (other->receipt != NULL && other->receipt->token == token) {
            other->closing = true;
            session_end(other);
        }
    }
}

static void welcome(struct client *client, int pin_fd)
{
    struct stone *stone = client->stone;
    const int *cache = cache_descriptors(stone->cache);
    struct buffer *answer = channel_begin(client->channel, MESSAGE_LOGIN);

    write_u64(answer, stone->id);
    write_varint(answer, client->session);
    write_varint(answer, stone->repository->epoch);
    write_receipt(answer, &client->receipt->receipt);
    buffer_add_byte(answer, client->host != NULL);
    channel_end(client->channel);
    if (client->host == NULL)
        channel_send_descriptors(client->channel, (int[]){cache[0], cache[1], stone->numbers_fd, pin_fd,
                                                          stone->repository->seal_for_sessions});
    client->channel->limit = MESSAGE_LIMIT;
}

enum handled handle_login(struct client *client, struct reader *fields)
{
    struct stone *stone = client->stone;
    int pin_fd;

    if (!speaks_our_version(client, fields))
        return HANDLED;

    uint64_t token = read_u64(fields);
    uint64_t flags = read_varint(fields);
    struct slice label = read_rest(fields);
    if (fields->failed)
        return MALFORMED;

    fence(stone, token);
    struct kept_receipt *receipt = receipts_open(stone->receipts, token);
    if (receipt->commit > stone->durable || stone->opening_commit > stone->durable)
        return STALLED;
    client->pin = memory_share("gempool-pin", sizeof *client->pin, &pin_fd);
    if (client->pin == NULL) {
        client_dismiss(client, "the stone cannot take another session: %s", strerror(errno));
        return HANDLED;
    }

    client->pin->oldest = UNPINNED;
    receipt->in_use = true;
    client->receipt = receipt;
    client->pipelined = (flags & LOGIN_PIPELINED) != 0;
    client->label = must(talloc_strndup(client, (const char *)label.data, label.size));
    if (client->host != NULL)
        client->label = must(talloc_asprintf_append(client->label, " on %s", client->host));
    client->session = ++stone->last_session;
    stone->sessions++;
    welcome(client, pin_fd);
    close(pin_fd);
    return HANDLED;
}

void session_end(struct client *client)
{
    if (client->receipt == NULL)
        return;
    retry_locks_release_all(client);
    locks_release_all(client);
    notices_forget(client);
    garbage_forget(client);
    fills_forget(client);
    atomic_store(&client->pin->attention, true);
    client->receipt->in_use = false;
    client->receipt = NULL;
    munmap(client->pin, sizeof *client->pin);
    client->pin = NULL;
    client->stone->sessions--;
}

enum handled handle_logout(struct client *client, struct reader *fields)
{
    (void)fields;
    client->receipt->ended = true;
    client->receipt->unwritten = client->receipt->receipt.last > 0;
    client->closing = true;
    return HANDLED;
}

static uint64_t worst_backlog(const struct stone *stone)
{
    const struct client *client;
    uint64_t worst = 0;

    TAILQ_FOREACH (client, &stone->clients, link) {
        uint64_t backlog = client->pin != NULL ? client_backlog(client) : 0;
        worst = backlog > worst ? backlog : worst;
    }
    return worst;
}

enum handled handle_probe(struct client *client, struct reader *fields)
{
    const struct stone *stone = client->stone;
    uint64_t held_from = continuations_oldest(stone->continuations);

    if (!speaks_our_version(client, fields))
        return HANDLED;

    struct buffer *answer = channel_begin(client->channel, MESSAGE_PROBE);
    write_varint(answer, client->host == NULL ? (uint64_t)getpid() : 0);
    write_varint(answer, stone->repository->epoch);
    write_varint(answer, stone->newest);
    write_varint(answer, stone->durable);
    write_varint(answer, stone->sessions);
    write_varint(answer, continuations_count(stone->continuations));
    write_varint(answer, held_from < stone->newest ? stone->newest - held_from : 0);
    write_varint(answer, worst_backlog(stone));
    buffer_add_byte(answer, disk_space_damaged(stone->disk_space)   ? OUTCOME_DAMAGED
                            : disk_space_refuses(stone->disk_space) ? OUTCOME_FULL
                                                                    : OUTCOME_ACCEPTED);
    channel_end(client->channel);
    client->closing = true;
    return HANDLED;
}

enum handled handle_ids(struct client *client, struct reader *fields)
{
    uint64_t count = read_varint(fields);

    if (count == 0 || count > ID_BLOCK_LIMIT)
        return MALFORMED;
    write_varint(channel_begin(client->channel, MESSAGE_IDS),
                 repository_take_ids(client->stone->repository, count));
    channel_end(client->channel);
    return HANDLED;
}

enum handled handle_sessions(struct client *client, struct reader *fields)
{
    struct buffer *answer = channel_begin(client->channel, MESSAGE_SESSIONS);
    const struct client *other;

    (void)fields;
    TAILQ_FOREACH (other, &client->stone->clients, link) {
        if (other->pin == NULL)
            continue;

        uint64_t view = atomic_load(&other->pin->oldest);
        write_varint(answer, other->session);
        write_varint(answer, (uint64_t)other->pid);
        write_sized(answer, (struct slice){(const uint8_t *)other->label, strlen(other->label)});
        buffer_add_byte(answer, other->pipelined);
        buffer_add_byte(answer, view != UNPINNED);
        buffer_add_byte(answer, atomic_load(&other->pin->outside));
        write_varint(answer, client_backlog(other));
        write_varint(answer, other->lock_count);
    }
    channel_end(client->channel);
    return HANDLED;
}
