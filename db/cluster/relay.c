/* Follows the framing of both directions of a session, taking some messages out and putting others in. */
#include "db/cluster/relay.h"

#include <bsd/sys/queue.h>
#include <errno.h>

#include "db/cluster/host_cache.h"
#include "db/core/gauges.h"
#include "db/core/log.h"
#include "db/wire/channel.h"

enum {
    SIZE_FIELD = 4,
    RUNS_AT_ONCE = 8,  /* for one session. Its other misses wait, and are often filled by these */
    MISS_LIMIT = 1024, /* past it, a session's misses are answered with nothing, and it fetches instead */
    QUESTION_LIMIT = 2 * BOUND_LIMIT,
    UNREAD_LIMIT = 4 << 20,
    ANSWER_LIMIT = 64 << 20,
    KEEP_UP_MS = 100 /* so that the feed does not outrun a host whose sessions are idle */
};

struct relayed_miss {
    TAILQ_ENTRY(relayed_miss) link;
    uint64_t tag;
    struct miss miss;
    uint8_t subkey[];
};

/* One direction. */
struct flow {
    struct stream *from;
    struct stream *to;
    size_t passing;         /* bytes of the current message that are still to be passed on */
    struct buffer inserted; /* messages of the relay's own, which wait for the end of that one */
};

struct relay {
    struct relays *relays;
    TAILQ_ENTRY(relay) link;
    TALLOC_CTX *owner;
    struct flow up;
    struct flow down;
    struct host_cache *host; /* NULL until the session has logged in */
    TAILQ_HEAD(, relayed_miss) waiting, asked;
    size_t asked_count;
    size_t miss_count;
};

struct relays {
    uint64_t cache_size;
    struct host_cache *current; /* of the stone that a session last logged in to */
    TAILQ_HEAD(, relay) all;
    struct timer *timer;
};

static size_t begin_message(struct flow *flow, enum message_type type)
{
    size_t start = flow->inserted.size;

    buffer_add(&flow->inserted, (uint8_t[]){0, 0, 0, 0, (uint8_t)type}, SIZE_FIELD + 1);
    return start;
}

static void pass_inserted(struct flow *flow)
{
    if (flow->passing == 0) {
        buffer_add(&flow->to->out, flow->inserted.data, flow->inserted.size);
        flow->inserted.size = 0;
    }
}

static void end_message(struct flow *flow, size_t start)
{
    uint32_t size = htobe32((uint32_t)(flow->inserted.size - start - SIZE_FIELD));

    memcpy(flow->inserted.data + start, &size, SIZE_FIELD);
    pass_inserted(flow);
}

static void insert_number(struct flow *flow, enum message_type type, uint64_t number)
{
    size_t start = begin_message(flow, type);

    write_varint(&flow->inserted, number);
    end_message(flow, start);
}

static void tell_position(struct relay *relay)
{
    insert_number(&relay->up, MESSAGE_FEED, feed_end(&relay->host->feed));
}

static void answer_miss(struct relay *relay, struct relayed_miss *each)
{
    insert_number(&relay->down, MESSAGE_FILL, each->tag);
    relay->miss_count--;
    talloc_free(each);
}

static void ask_for_runs(struct relay *relay)
{
    struct buffer *question = &relay->up.inserted;
    struct relayed_miss *each;

    while (relay->asked_count < RUNS_AT_ONCE && (each = TAILQ_FIRST(&relay->waiting)) != NULL) {
        TAILQ_REMOVE(&relay->waiting, each, link);
        if (!cache_plan(relay->host->cache, &each->miss)) {
            answer_miss(relay, each);
            continue;
        }
        tell_position(relay);

        size_t start = begin_message(&relay->up, MESSAGE_RUN);
        write_varint(question, each->tag);
        write_key(question, each->miss.key);
        buffer_add_byte(question, each->miss.reverse);
        write_range(question, each->miss.gap);
        write_varint(question, each->miss.budget);
        end_message(&relay->up, start);
        TAILQ_INSERT_TAIL(&relay->asked, each, link);
        relay->asked_count++;
    }
}

static bool take_miss(struct relay *relay, struct reader fields)
{
    uint64_t tag = read_varint(&fields);
    struct key key = read_key_up_to(&fields, BOUND_LIMIT);
    bool reverse = read_byte(&fields) != 0;

    if (fields.failed)
        return false;

    struct relayed_miss *each = must(talloc_size(relay, sizeof *each + key.size));
    *each = (struct relayed_miss){.tag = tag, .miss = {.key = key, .reverse = reverse}};
    each->miss.key.sub = memcpy(each->subkey, key.sub, key.size);
    gauge_add(&gauges->cache_misses, 1);
    if (++relay->miss_count > MISS_LIMIT) {
        answer_miss(relay, each);
    } else {
        TAILQ_INSERT_TAIL(&relay->waiting, each, link);
        ask_for_runs(relay);
    }
    return true;
}

static bool take_run(struct relay *relay, struct reader fields)
{
    uint64_t tag = read_varint(&fields);
    struct relayed_miss *each = TAILQ_FIRST(&relay->asked);

    while (each != NULL && each->tag != tag)
        each = TAILQ_NEXT(each, link);
    if (each == NULL || (fields.left > 0 && !host_cache_take_run(relay->host, &each->miss, fields)))
        return false;
    TAILQ_REMOVE(&relay->asked, each, link);
    relay->asked_count--;
    answer_miss(relay, each);
    ask_for_runs(relay);
    return true;
}

/* A cache lasts while it is the current one, or a session that logged in to its stone is still connected. */
static void free_if_unused(struct relays *relays, struct host_cache *host)
{
    const struct relay *relay;

    if (host == relays->current)
        return;
    TAILQ_FOREACH (relay, &relays->all, link) {
        if (relay->host == host)
            return;
    }
    talloc_free(host);
}

void relays_drop_cache(struct relays *relays)
{
    struct host_cache *old = relays->current;

    relays->current = NULL;
    free_if_unused(relays, old);
}

/* It is the first thing that the session is sent, so the socket takes it whole. */
static bool pass_login(struct relay *relay, struct slice message, struct reader fields)
{
    struct relays *relays = relay->relays;
    uint64_t stone_id = read_u64(&fields);

    if (relays->current == NULL || relays->current->stone_id != stone_id) {
        relays_drop_cache(relays);
        relays->current = host_cache_new(relays, relays->cache_size, stone_id);
    }
    if (relays->current == NULL) {
        log_error("cannot make this host's page cache: %s", strerror(errno));
        return false;
    }
    relay->host = relays->current;
    if (!timer_running(relays->timer))
        timer_start(relays->timer, KEEP_UP_MS);
    return send_with_descriptors(relay->down.to->fd, message, cache_descriptors(relay->host->cache),
                                 CACHE_DESCRIPTORS) == (ssize_t)message.size;
}

static bool is_for_relay(const struct relay *relay, const struct flow *flow, enum message_type type)
{
    if (relay->host == NULL)
        return flow == &relay->down && type == MESSAGE_LOGIN;
    return type == MESSAGE_RUN || type == MESSAGE_FEED || (flow == &relay->up && type == MESSAGE_FILL);
}

/* False if the message is malformed or out of place. */
static bool take_message(struct relay *relay, const struct flow *flow, struct slice message)
{
    enum message_type type = message.data[SIZE_FIELD];
    struct reader fields = {message.data + SIZE_FIELD + 1, message.size - SIZE_FIELD - 1, false};

    if (flow == &relay->up)
        return type == MESSAGE_FILL && take_miss(relay, fields);
    if (type == MESSAGE_LOGIN)
        return pass_login(relay, message, fields);
    return type == MESSAGE_RUN ? take_run(relay, fields) : host_cache_take_feed(relay->host, fields);
}

/* Deals with what has arrived. False if the connection must end. */
static bool carry_flow(struct relay *relay, struct flow *flow)
{
    struct reader in = reader_of(buffer_slice(&flow->from->in));
    uint32_t size;

    while (in.left > (flow->passing > 0 ? 0 : SIZE_FIELD)) {
        if (flow->passing > 0) {
            struct slice part = read_bytes(&in, flow->passing < in.left ? flow->passing : in.left);
            buffer_add(&flow->to->out, part.data, part.size);
            flow->passing -= part.size;
            pass_inserted(flow);
            continue;
        }
        memcpy(&size, in.at, SIZE_FIELD);

        size_t whole = SIZE_FIELD + (size_t)be32toh(size);
        enum message_type type = in.at[SIZE_FIELD];
        if (!is_for_relay(relay, flow, type)) {
            if (flow == &relay->up && type == MESSAGE_VIEW && relay->host != NULL)
                tell_position(relay);
            flow->passing = whole;
            continue;
        }
        if (whole == SIZE_FIELD || whole > (flow == &relay->up ? QUESTION_LIMIT : ANSWER_LIMIT))
            return false;
        if (whole > in.left)
            break;
        if (!take_message(relay, flow, read_bytes(&in, whole)))
            return false;
    }
    buffer_consume(&flow->from->in, flow->from->in.size - in.left);
    if (flow->from->in.size == 0)
        buffer_clear(&flow->from->in);
    return true;
}

static size_t backlog_of(const struct flow *flow)
{
    return flow->to->out.size + flow->inserted.size;
}

static void carry(void *data)
{
    struct relay *relay = data;
    struct stream *session = relay->up.from;
    struct stream *master = relay->down.from;
    bool sound = carry_flow(relay, &relay->up) && carry_flow(relay, &relay->down);

    stream_flush(session);
    stream_flush(master);
    if (!sound || (session->ended && master->out.size == 0) || (master->ended && session->out.size == 0)) {
        talloc_free(relay->owner);
        return;
    }
    /* The relay answers some questions itself, so it also stops hearing a session that does not read. */
    stream_pause(session, master->out.size > STREAM_BACKLOG_LIMIT || backlog_of(&relay->down) > UNREAD_LIMIT);
    stream_pause(master, session->out.size > STREAM_BACKLOG_LIMIT);
}

/* The sessions take turns, since the master may be keeping any one of them waiting. */
static void keep_up(void *data)
{
    struct relays *relays = data;
    struct relay *relay;

    TAILQ_FOREACH (relay, &relays->all, link) {
        if (relay->host != NULL && relay->host == relays->current && backlog_of(&relay->up) == 0 &&
            !relay->down.from->paused)
            break;
    }
    if (relay != NULL) {
        TAILQ_REMOVE(&relays->all, relay, link);
        TAILQ_INSERT_TAIL(&relays->all, relay, link);
        tell_position(relay);
        stream_flush(relay->up.to);
    }
    if (!TAILQ_EMPTY(&relays->all))
        timer_start(relays->timer, KEEP_UP_MS);
}

struct relays *relays_new(TALLOC_CTX *owner, struct loop *loop, uint64_t cache_size)
{
    struct relays *relays = must(talloc_zero(owner, struct relays));

    relays->cache_size = cache_size;
    relays->timer = loop_timer(relays, loop, keep_up, relays);
    TAILQ_INIT(&relays->all);
    return relays;
}

static int end_relay(struct relay *relay)
{
    TAILQ_REMOVE(&relay->relays->all, relay, link);
    free_if_unused(relay->relays, relay->host);
    return 0;
}

void relay_start(struct relays *relays, TALLOC_CTX *owner, struct stream *session, struct stream *master)
{
    struct relay *relay = must(talloc(owner, struct relay));

    *relay = (struct relay){.relays = relays,
                            .owner = owner,
                            .up = {session, master, .inserted.owner = relay},
                            .down = {master, session, .inserted.owner = relay}};
    TAILQ_INIT(&relay->waiting);
    TAILQ_INIT(&relay->asked);
    TAILQ_INSERT_TAIL(&relays->all, relay, link);
    talloc_set_destructor(relay, end_relay);
    session->on_event = master->on_event = carry;
    session->data = master->data = relay;
    carry(relay);
}
