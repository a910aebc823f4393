/* Turns a transaction into a COMMIT message. New objects go only if something persistent leads to them. */
#include "db/core/value.h"
#include "db/session/session.h"

/* The write that creates an object in this transaction, or NULL if the object was there before. */
static struct write *creation_of(gem_session *session, uint64_t id)
{
    const struct layer *top = writes_top(session->writes);
    struct write *write = top->creates ? writes_find(session->writes, key_of(id)) : NULL;

    return write != NULL && write->layer == top && write->creates ? write : NULL;
}

static bool is_to_new_object(gem_session *session, const struct write *write)
{
    return write->creates || creation_of(session, write->written->node.key.id) != NULL;
}

bool commit_has_writes(gem_session *session)
{
    const struct write *write;

    TAILQ_FOREACH (write, &writes_top(session->writes)->writes, in_layer) {
        if (!is_to_new_object(session, write))
            return true;
    }
    return false;
}

/* Marks the new objects that a write refers to, and adds their ids to the list of those to follow. */
static void reach_from(gem_session *session, const struct write *write, struct buffer *to_follow)
{
    if (write->record == NULL)
        return;
    for (struct reader reader = reader_of(record_slice(write->record)); reader.left > 0;) {
        gem_value value = read_value(&reader);
        struct write *creation =
            value.type == GEM_REFERENCE ? creation_of(session, id_of(value.object)) : NULL;
        if (creation != NULL && !creation->reached) {
            creation->reached = true;
            write_u64(to_follow, id_of(value.object));
        }
    }
}

static void mark_reachable(gem_session *session)
{
    struct layer *top = writes_top(session->writes);
    struct buffer *to_follow = &session->scratch;
    struct write *write;

    to_follow->size = 0;
    TAILQ_FOREACH (write, &top->writes, in_layer)
        write->reached = false;
    TAILQ_FOREACH (write, &top->writes, in_layer) {
        if (!is_to_new_object(session, write)) {
            write->reached = true;
            reach_from(session, write, to_follow);
        }
    }
    while (to_follow->size > 0) {
        to_follow->size -= sizeof(uint64_t);
        struct range range = range_of_object(load_u64(to_follow->data + to_follow->size));
        for (struct written *written = keymap_start(&session->writes->keys, range, false); written != NULL;
             written = keymap_step(written, range, false)) {
            written->newest->reached = true;
            reach_from(session, written->newest, to_follow);
        }
    }
}

static bool is_sent(const struct write *write)
{
    return write->reached || !write->layer->creates;
}

static void write_writes(gem_session *session, struct buffer *message)
{
    size_t start = message->size;
    const struct write *write;

    TAILQ_FOREACH (write, &writes_top(session->writes)->writes, in_layer) {
        if (!is_sent(write))
            continue;

        struct operation operation = {.code = write->code,
                                      .key = write->written->node.key,
                                      .delta = write->delta,
                                      .least = write->least};
        if (write->record != NULL)
            operation.bytes = record_slice(write->record);
        if (message->size - start + operation.bytes.size > COMMIT_LIMIT) {
            channel_cancel(session->link->channel);
            gem_raise_hint(GEM_LIMIT_ERROR, "commit in smaller steps", "a commit may carry %zu bytes",
                           COMMIT_LIMIT);
        }
        write_operation(message, &operation);
    }
}

struct slice commit_queue(gem_session *session)
{
    const struct layer *top = writes_top(session->writes);
    const uint64_t *dependencies = (const uint64_t *)top->dependencies.data;
    size_t count = top->dependencies.size / sizeof *dependencies;

    if (top->creates)
        mark_reachable(session);

    struct buffer *message = channel_begin(session->link->channel, MESSAGE_COMMIT);
    write_varint(message, session->sequence + 1);
    write_varint(message, session->view);
    write_varint(message, session->sees_sent ? COMMIT_SAW_OWN : 0);
    write_varint(message, count);
    for (size_t i = 0; i < count; i++)
        write_varint(message, dependencies[i]);

    size_t start = message->size;
    write_writes(session, message);
    /* Reading one snapshot and writing nothing is serializable as it is. */
    if (count > 0 || (session->isolation == GEM_SERIALIZABLE && message->size > start))
        buffer_add(message, session->reads.operations.data, session->reads.operations.size);
    channel_end(session->link->channel);
    session->sequence++;
    return (struct slice){message->data + start, message->size - start};
}

void commit_drop_unreachable(gem_session *session)
{
    struct write *write;
    struct write *next;

    TAILQ_FOREACH_SAFE (write, &writes_top(session->writes)->writes, in_layer, next) {
        if (!is_sent(write))
            writes_remove(session->writes, write);
    }
}

struct verdict commit_read_verdict(struct reader *fields)
{
    struct verdict verdict = {.sequence = read_varint(fields)};

    verdict.outcome = read_byte(fields);
    verdict.commit = read_varint(fields);
    verdict.conflicts = read_rest(fields);
    return verdict;
}
