/*
 * The stone's part in collecting garbage (invariant 7). While a session marks, the stone hands it as roots
 * every reference that a commit writes or overwrites, and those in the old versions that views still need.
 * Once the unmarked are condemned, it refuses any commit that writes one or refers to one.
 */
#include "db/core/log.h"
#include "db/stone/stone.h"
#include "db/wire/condemned.h"

enum {
    /* Bytes of roots that may wait for the collector. Past it, that collection is abandoned (invariant 8). */
    ROOTS_LIMIT = 128 << 20,
    ROOTS_PER_ANSWER = 1 << 16
};

struct garbage {
    struct client *collector;
    bool abandoned;
    uint64_t horizon;    /* the first id given out since it began */
    struct buffer roots; /* of u64 */
    bool in_history;     /* the history tree has roots that are yet to be taken */
    struct buffer history_position;
    bool sentence;
    uint64_t swept_at; /* no object has been deleted since this commit */
};

struct garbage *garbage_new(struct stone *stone)
{
    struct garbage *garbage = must(talloc(stone, struct garbage));
    struct record *sentence = versions_get(stone->versions, SENTENCE_KEY);

    *garbage = (struct garbage){.roots.owner = garbage,
                                .history_position.owner = garbage,
                                .sentence = sentence != NULL,
                                .swept_at = stone->newest};
    record_release(sentence);
    return garbage;
}

static void note_root(struct garbage *garbage, uint64_t id)
{
    if (id >= garbage->horizon)
        return;
    garbage->abandoned |= garbage->roots.size >= ROOTS_LIMIT;
    if (garbage->abandoned)
        buffer_clear(&garbage->roots);
    else
        write_u64(&garbage->roots, id);
}

static void note_references(void *data, struct slice record)
{
    struct reader reader = reader_of(record);

    for (uint64_t id; read_next_reference(&reader, &id);)
        note_root(data, id);
}

static void begin(struct client *client)
{
    struct garbage *garbage = client->stone->garbage;
    struct views views = stone_views(client->stone);

    garbage->collector = client;
    garbage->abandoned = false;
    garbage->horizon = client->stone->repository->next_id;
    garbage->in_history = true;
    garbage->history_position.size = 0;
    buffer_clear(&garbage->roots);
    /* Search memory before the history tree. Versions only move in that direction, so none is missed. */
    versions_visit_needed(client->stone->versions, &views, note_references, garbage);
}

static void hand_over_roots(struct stone *stone, struct buffer *answer)
{
    struct garbage *garbage = stone->garbage;
    struct buffer *roots = &garbage->roots;
    size_t most = ROOTS_PER_ANSWER * sizeof(uint64_t);

    if (garbage->in_history && roots->size < most) {
        struct views views = stone_views(stone);
        garbage->in_history = history_visit_needed(stone->history, &views, &garbage->history_position,
                                                   note_references, garbage);
    }

    size_t size = roots->size < most ? roots->size : most;
    roots->size -= size;
    buffer_add_byte(answer, garbage->in_history || roots->size > 0);
    if (size > 0)
        buffer_add(answer, roots->data + roots->size, size);
}

enum handled handle_collect(struct client *client, struct reader *fields)
{
    struct garbage *garbage = client->stone->garbage;
    enum collect_step step = read_byte(fields);

    if (step == COLLECT_BEGIN && (garbage->collector == NULL || garbage->collector == client))
        begin(client);
    else if (step == COLLECT_END)
        garbage_forget(client);

    struct buffer *answer = channel_begin(client->channel, MESSAGE_COLLECT);
    bool collecting = garbage->collector == client && !garbage->abandoned;
    buffer_add_byte(answer, collecting);
    if (collecting && step == COLLECT_BEGIN) {
        write_varint(answer, client->stone->newest);
        write_varint(answer, garbage->horizon);
    } else if (collecting) {
        hand_over_roots(client->stone, answer);
    }
    channel_end(client->channel);
    return HANDLED;
}

void garbage_forget(struct client *client)
{
    struct garbage *garbage = client->stone->garbage;

    if (garbage->collector == client) {
        garbage->collector = NULL;
        buffer_clear(&garbage->roots);
    }
}

bool is_collector(const struct client *client)
{
    return client->stone->garbage->collector == client;
}

void garbage_note_write(struct stone *stone, const struct client *writer, struct key key,
                        const struct record *record)
{
    struct garbage *garbage = stone->garbage;

    if (garbage->collector == NULL)
        return;
    if (writer == garbage->collector) {
        if (key_compare(key, SENTENCE_KEY) == 0) {
            AUDIT(record == NULL || (!garbage->abandoned && !garbage->in_history)); /* rule 9 */
            garbage->sentence = record != NULL;
        } else if (key.id != ID_COLLECTOR) {
            garbage->swept_at = stone->newest;
        }
    } else if (!garbage->sentence) {
        struct record *replaced = versions_get(stone->versions, key);
        if (replaced != NULL)
            note_references(garbage, record_slice(replaced));
        if (record != NULL)
            note_references(garbage, record_slice(record));
        /*
         * A new object is a root, since its session may commit it now and store a reference to it only later.
         */
        if (key.size == 0 && replaced == NULL)
            note_root(garbage, key.id);
        record_release(replaced);
    }
}

static bool is_listed(struct stone *stone, uint64_t id)
{
    struct held_key room;
    struct record *block = versions_get(stone->versions, block_key(&room, id));
    bool listed = block_lists(block, id);

    record_release(block);
    return listed;
}

static bool is_dead(struct stone *stone, uint64_t id, uint64_t view)
{
    const struct garbage *garbage = stone->garbage;

    if (id < ID_FIRST_FREE)
        return false;
    if (garbage->sentence && is_listed(stone, id))
        return true;
    /*
     * An absent object was collected only if it has changed since the view. Otherwise this commit is creating
     * it.
     */
    if (view >= garbage->swept_at ||
        !versions_key_changed(stone->versions, key_of(id), (struct viewpoint){.view = view}))
        return false;

    struct record *first = versions_get(stone->versions, key_of(id));
    bool deleted = first == NULL;
    record_release(first);
    return deleted;
}

/* Whether the list of garbage may take effect: no root that the collector has yet to see may be on it. */
static bool may_sentence(struct stone *stone)
{
    const struct garbage *garbage = stone->garbage;

    for (struct reader roots = reader_of(buffer_slice(&garbage->roots)); roots.left > 0;) {
        if (is_listed(stone, read_u64(&roots)))
            return false;
    }
    return !garbage->abandoned && !garbage->in_history;
}

uint64_t garbage_objection(struct client *client, const struct operation *write, uint64_t view)
{
    struct stone *stone = client->stone;
    struct reader record = reader_of(write->bytes);

    if (is_collector(client)) {
        bool sentences = write->code == OPERATION_PUT && key_compare(write->key, SENTENCE_KEY) == 0;
        return sentences && !may_sentence(stone) ? ID_COLLECTOR : 0;
    }
    if (write->key.id == ID_COLLECTOR)
        return ID_COLLECTOR;
    if (!stone->garbage->sentence && view >= stone->garbage->swept_at)
        return 0;
    if (is_dead(stone, write->key.id, view))
        return write->key.id;
    for (uint64_t id; read_next_reference(&record, &id);) {
        if (is_dead(stone, id, view))
            return id;
    }
    return 0;
}
