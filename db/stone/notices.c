/*
 * What the stone tells sessions unasked: changes to their notify sets, signals, and backlogs. A session says
 * when it has dealt with a notice, so one that never listens costs a bounded amount (invariant 8).
 */
#include <gempool/event.h>
#include <inttypes.h>

#include "db/core/clock.h"
#include "db/stone/stone.h"

/* One object in one session's notify set. Its key is the object's id and the session's number. */
struct interest {
    struct keynode node;
    struct client *client;
    LIST_ENTRY(interest) of_client;
    TAILQ_ENTRY(interest) among_changed;
    uint64_t first_change; /* of those not yet told; 0 if there is none */
    uint64_t last_change;
};

static void remove_interest(struct interest *interest)
{
    struct client *client = interest->client;

    if (interest->first_change != 0)
        TAILQ_REMOVE(&client->changed, interest, among_changed);
    LIST_REMOVE(interest, of_client);
    client->interest_count--;
    keymap_delete(&client->stone->interests, interest);
}

void notices_forget(struct client *client)
{
    struct interest *interest;
    struct interest *next;

    LIST_FOREACH_SAFE (interest, &client->interests, of_client, next)
        remove_interest(interest);
}

static void note_change(struct interest *interest, uint64_t commit)
{
    if (interest->first_change == 0) {
        interest->first_change = commit;
        TAILQ_INSERT_TAIL(&interest->client->changed, interest, among_changed);
    }
    interest->last_change = commit;
}

/* A commit that was accepted before the object was watched is still news, if it is not durable yet. */
static void add_interest(struct client *client, struct key key)
{
    struct stone *stone = client->stone;
    struct interest *interest = keymap_add(&stone->interests, key, sizeof *interest);

    interest->client = client;
    LIST_INSERT_HEAD(&client->interests, interest, of_client);
    client->interest_count++;
    if (versions_object_changed(stone->versions, key.id, (struct viewpoint){.view = stone->durable}))
        note_change(interest, stone->newest);
}

enum handled handle_watch(struct client *client, struct reader *fields)
{
    bool adding = read_byte(fields) != 0;

    while (fields->left > 0) {
        struct key key = {read_varint(fields), (const uint8_t *)&client->session, sizeof client->session};
        struct interest *interest = keymap_find(&client->stone->interests, key);
        if (interest != NULL && !adding)
            remove_interest(interest);
        else if (interest == NULL && adding && client->interest_count == WATCH_LIMIT)
            return MALFORMED;
        else if (interest == NULL && adding)
            add_interest(client, key);
    }
    channel_begin(client->channel, MESSAGE_WATCH);
    channel_end(client->channel);
    return HANDLED;
}

void notices_note_write(struct stone *stone, uint64_t id, uint64_t commit)
{
    for (struct interest *interest = keymap_start(&stone->interests, range_of_object(id), false);
         interest != NULL; interest = keymap_step(interest, range_of_object(id), false))
        note_change(interest, commit);
}

static struct interest *next_to_tell(const struct client *client)
{
    struct interest *first = TAILQ_FIRST(&client->changed);

    return first != NULL && first->first_change <= client->stone->durable ? first : NULL;
}

void notices_send_changes(struct client *client)
{
    struct interest *interest;

    if (client->owes_taken || next_to_tell(client) == NULL)
        return;

    struct buffer *notice = channel_begin(client->channel, MESSAGE_CHANGED);
    for (int count = 0; count < ID_LIST_LIMIT && (interest = next_to_tell(client)) != NULL; count++) {
        write_varint(notice, interest->node.key.id);
        TAILQ_REMOVE(&client->changed, interest, among_changed);
        interest->first_change = 0;
        if (interest->last_change > client->stone->durable)
            note_change(interest, interest->last_change);
    }
    channel_end(client->channel);
    client->owes_taken = true;
}

static gem_delivery deliver(const struct client *sender, uint64_t session, struct slice signal)
{
    struct client *client = TAILQ_FIRST(&sender->stone->clients);

    while (client != NULL && (client->session != session || client->pin == NULL))
        client = TAILQ_NEXT(client, link);
    if (client == NULL || client->pipelined)
        return GEM_NO_SUCH_SESSION;
    if (client->signals_untaken == GEM_SIGNAL_QUEUE_LIMIT)
        return GEM_SIGNAL_QUEUE_FULL;

    struct buffer *notice = channel_begin(client->channel, MESSAGE_SIGNAL);
    write_varint(notice, sender->session);
    buffer_add(notice, signal.data, signal.size);
    channel_end(client->channel);
    client->signals_untaken++;
    return GEM_DELIVERED;
}

enum handled handle_send_signal(struct client *client, struct reader *fields)
{
    uint64_t session = read_varint(fields);

    if (fields->failed || fields->left > GEM_SIGNAL_TEXT_LIMIT + VARINT_LIMIT)
        return MALFORMED;

    gem_delivery delivery = deliver(client, session, read_rest(fields));
    buffer_add_byte(channel_begin(client->channel, MESSAGE_SEND_SIGNAL), (uint8_t)delivery);
    channel_end(client->channel);
    return HANDLED;
}

enum handled handle_taken(struct client *client, struct reader *fields)
{
    uint8_t type = read_byte(fields);

    if (type == MESSAGE_SIGNAL && client->signals_untaken > 0)
        client->signals_untaken--;
    if (type == MESSAGE_CHANGED) {
        client->owes_taken = false;
        notices_send_changes(client);
    }
    return HANDLED;
}

static void check_backlog(struct client *client)
{
    const struct stone_options *options = &client->stone->options;
    uint64_t behind = client_backlog(client);
    uint64_t view = client->stone->durable - behind;

    if (behind <= options->backlog_threshold)
        return;
    if (client->backlog_view != view + 1) {
        client->backlog_view = view + 1;
        client->warned_at = clock_ms();
        write_varint(channel_begin(client->channel, MESSAGE_BACKLOG), view);
        channel_end(client->channel);
        channel_send(client->channel);
        atomic_store(&client->pin->attention, true);
    } else if (atomic_load(&client->pin->outside) &&
               clock_ms() - client->warned_at > options->backlog_timeout_ms) {
        client_dismiss(client,
                       "outside a transaction, it kept a view %" PRIu64
                       " commits behind for longer than backlog-timeout",
                       behind);
    }
}

void notices_check_backlog(struct stone *stone)
{
    struct client *client;

    TAILQ_FOREACH (client, &stone->clients, link) {
        if (client->pin != NULL && !client->pipelined && !client->closing)
            check_backlog(client);
    }
}
