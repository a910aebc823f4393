/* Merges the write layers with the view, and notes what the transaction comes to depend on. */
#include "db/session/records.h"

enum {
    WRITE_COST = sizeof(struct write) + sizeof(struct written) + 32
};

static struct write *visible(const gem_session *session, struct write *write)
{
    return write != NULL && (write->layer->sequence == 0 || session->sees_sent) ? write : NULL;
}

static bool notes_reads(const gem_session *session, enum reading reading)
{
    /* A view with the session's unanswered commits on top is no snapshot, so then the reads are checked too.
     */
    return reading == READ_ASSERTED && (session->isolation == GEM_SERIALIZABLE || session->sees_sent);
}

static void note_seen(gem_session *session, uint64_t commit, enum reading reading)
{
    if (reading != READ_UNNOTICED && commit > session->newest_seen)
        session->newest_seen = commit;
}

static void depend_on(gem_session *session, struct layer *layer, enum reading reading)
{
    if (layer->sequence != 0 && reading != READ_UNNOTICED && layer->read_in != session->transaction) {
        layer->read_in = session->transaction;
        buffer_add(&writes_top(session->writes)->dependencies, &layer->sequence, sizeof layer->sequence);
    }
}

static bool is_new(gem_session *session, uint64_t id)
{
    for (struct write *write = writes_find(session->writes, key_of(id)); visible(session, write);
         write = write->older) {
        if (write->creates)
            return true;
    }
    return false;
}

static struct record *from_view(gem_session *session, struct key key, enum reading reading)
{
    struct cached *entry;

    if (!cache_get(session->cache, key, &entry))
        entry = is_new(session, key.id) ? NULL : fetch_record(session, key);
    session->has_read = true;
    note_seen(session, entry != NULL ? entry->commit : session->view, reading);
    if (notes_reads(session, reading) && (entry == NULL || entry->read_in != session->transaction)) {
        footprint_add_key(&session->reads, key);
        if (entry != NULL)
            entry->read_in = session->transaction;
    }
    return entry != NULL ? entry->record : NULL;
}

/* The record under a key whose newest write is this one, which may be NULL. */
static struct record *resolve(gem_session *session, struct key key, struct write *write, enum reading reading)
{
    const struct write *add = NULL;
    uint64_t sum = 0;
    struct record *record;

    for (; (write = visible(session, write)) != NULL; write = write->older) {
        depend_on(session, write->layer, reading);
        if (write->code != OPERATION_ADD)
            break;
        add = write;
        sum += (uint64_t)write->delta;
    }
    if (write == NULL) {
        record = from_view(session, key, reading);
    } else {
        record = write->record;
        if (write->layer->sequence != 0 && notes_reads(session, reading))
            footprint_add_key(&session->reads, key);
    }
    if (add == NULL)
        return record;

    record_release(session->summed);
    session->summed = record_of_sum((int64_t)(sum + (uint64_t)record_sum(record)), record_slice(add->record));
    return session->summed;
}

struct record *records_get(gem_session *session, struct key key, enum reading reading)
{
    return resolve(session, key, writes_find(session->writes, key), reading);
}

static struct written *first_written(const gem_session *session, struct range range, bool reverse)
{
    struct written *written = keymap_start(&session->writes->keys, range, reverse);

    while (written != NULL && visible(session, written->newest) == NULL)
        written = keymap_step(written, range, reverse);
    return written;
}

static struct record *find_first(gem_session *session, struct range range, bool reverse,
                                 struct held_key *found, enum reading reading)
{
    bool in_view = !is_new(session, range.from.id);
    struct held_key position;

    while (!range_empty(range)) {
        const struct cached *entry = in_view ? fetch_first(session, range, reverse) : NULL;
        struct written *written = first_written(session, range, reverse);
        int order = entry != NULL && written != NULL ? key_compare(entry->node.key, written->node.key) : 0;

        if (entry != NULL && (written == NULL || (reverse ? order > 0 : order < 0))) {
            key_hold(found, entry->node.key);
            return entry->record;
        }
        if (written == NULL)
            break;

        struct key key = key_hold(found, written->node.key);
        struct record *record =
            resolve(session, key, written->newest, reading == READ_ASSERTED ? READ_SETTLED : reading);
        if (record != NULL)
            return record;
        if (reverse)
            range.to = key_hold(&position, key);
        else
            range.from = key_hold_next(&position, key);
    }
    return NULL;
}

struct record *records_seek(gem_session *session, struct range range, bool reverse, struct held_key *found,
                            enum reading reading)
{
    struct held_key next;

    if (range_empty(range))
        return NULL;

    struct record *record = find_first(session, range, reverse, found, reading);
    session->has_read = true;
    note_seen(session, session->view, reading);
    if (notes_reads(session, reading)) {
        if (record != NULL && reverse)
            range.from = found->key;
        else if (record != NULL)
            range.to = key_hold_next(&next, found->key);
        footprint_add_range(&session->reads, range);
    }
    return record;
}

static struct write *open_write(gem_session *session, struct key key, bool *added)
{
    struct write *write = writes_open(session->writes, key, added);

    if (*added)
        space_count(session->space, WRITE_COST + key.size);
    return write;
}

static void set_record(gem_session *session, struct write *write, enum operation_code code,
                       struct record *record)
{
    /* One that is lent still takes its room, and gives it back when it is taken back. */
    if (write->record != NULL && write->record->lent)
        write->record->counted = false;
    else
        space_refund(session->space, record_cost(write->record));
    record_release(write->record);

    write->code = code;
    write->record = record;
    if (record != NULL)
        record->counted = true;
    space_count(session->space, record_cost(record));
}

static struct write *put(gem_session *session, struct key key, struct slice bytes)
{
    bool added;

    if (bytes.size > RECORD_LIMIT)
        gem_raise(GEM_LIMIT_ERROR, "an object or element may take %zu bytes, not %zu", RECORD_LIMIT,
                  bytes.size);

    struct write *write = open_write(session, key, &added);
    set_record(session, write, OPERATION_PUT, record_new(bytes));
    return write;
}

void records_put(gem_session *session, struct key key, struct slice bytes)
{
    put(session, key, bytes);
}

void records_delete(gem_session *session, struct key key)
{
    bool added;

    set_record(session, open_write(session, key, &added), OPERATION_DELETE, NULL);
}

void records_add(gem_session *session, struct key key, int64_t delta)
{
    bool added;
    struct write *write = open_write(session, key, &added);

    if (added) {
        set_record(session, write, OPERATION_ADD, record_new((struct slice){0}));
        write->least = INT64_MIN;
    }
    write->delta += delta;
}

uint64_t records_create(gem_session *session, struct slice bytes)
{
    uint64_t id = session_new_id(session);
    struct write *write = put(session, key_of(id), bytes);

    write->creates = write->layer->creates = true;
    return id;
}

void records_lend(gem_session *session, struct record *record)
{
    if (record->lent)
        return;
    record->lent = true;
    record_hold(record);
    buffer_add(&session->lent, &record, sizeof(struct record *));
    if (!record->counted)
        space_count(session->space, record_cost(record));
}

size_t records_mark(const gem_session *session)
{
    return session->lent.size / sizeof(struct record *);
}

void records_take_back(gem_session *session, size_t mark)
{
    struct record **lent = (struct record **)session->lent.data;

    for (size_t count = records_mark(session); count > mark; count--) {
        struct record *record = lent[count - 1];
        if (!record->counted)
            space_refund(session->space, record_cost(record));
        record->lent = false;
        record_release(record);
        session->lent.size -= sizeof(struct record *);
    }
}
