/* Merges the write layers with the view, and notes what the transaction comes to depend on. */
#include "db/session/records.h"

#include "db/core/log.h"

enum {
    MALLOC_OVERHEAD = 16,
    NOTE_EMPTY_AFTER = 8 /* deleted records stepped over */
};

static struct write *visible(const gem_session *session, struct write *write)
{
    return write != NULL && (write->layer->sequence == 0 || session->sees_sent) ? write : NULL;
}

static bool notes_reads(const gem_session *session, enum reading reading)
{
    /*
     * A view with the session's unanswered commits on top is no snapshot, so then the reads are checked too.
     */
    return reading == READ_ASSERTED && !session->outside &&
           (session->isolation == GEM_SERIALIZABLE || session->sees_sent);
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
        buffer_add(&session->writes->outermost->dependencies, &layer->sequence, sizeof layer->sequence);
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

    if (writes_creation(session->writes, key.id) != NULL)
        return NULL;
    if (!cache_get(session_read_cache(session), key, &entry))
        entry = is_new(session, key.id) ? NULL : fetch_record(session, key);
    session->has_read = true;
    note_seen(session, entry != NULL ? entry->commit : session->view, reading);
    if (notes_reads(session, reading) && (entry == NULL || entry->read_in != session->read_round)) {
        footprint_add_key(&session->reads, key);
        if (entry != NULL)
            entry->read_in = session->read_round;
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
        /* Only the stone knows the key that an append has been given. */
        if (write->code == OPERATION_APPEND && write->layer->sequence != 0)
            session_set_back(session, SETBACK_STALE);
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

/* Counts in *skipped the deleted records that it steps over. */
static struct record *find_first(gem_session *session, struct range range, bool reverse,
                                 struct held_key *found, enum reading reading, size_t *skipped)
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
        ++*skipped;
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
    size_t skipped = 0;

    if (range_empty(range))
        return NULL;

    struct record *record = find_first(session, empty_ranges_skip(&session->empty_ranges, range, reverse),
                                       reverse, found, reading, &skipped);
    if (skipped >= NOTE_EMPTY_AFTER && reading != READ_UNNOTICED && !session_is_viewless(session)) {
        struct range empty = range;
        if (record != NULL && reverse)
            empty.from = key_hold_next(&next, found->key);
        else if (record != NULL)
            empty.to = found->key;
        empty_ranges_note(&session->empty_ranges, empty);
    }
    if (writes_creation(session->writes, range.from.id) != NULL)
        return record;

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

void records_rely_on(gem_session *session, struct key key, enum reliance reliance)
{
    if (session->outside || writes_creation(session->writes, key.id) != NULL)
        return;

    struct relied *relied = keymap_find(&session->relied, key);
    if (relied == NULL) {
        relied = keymap_add(&session->relied, key, sizeof *relied);
        space_count(session->space, sizeof *relied + key.size + MALLOC_OVERHEAD);
    }
    relied->on |= reliance;
    session->reads_strongly |= reliance == RELY_ON_STATE;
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

struct kept {
    size_t count;
    struct record *records[];
};

static int release_kept(struct kept *kept)
{
    for (size_t i = 0; i < kept->count; i++)
        record_release(kept->records[i]);
    return 0;
}

void records_keep_lent(gem_session *session)
{
    struct record **lent = (struct record **)session->lent.data;
    struct kept *kept = must(talloc_size(space_context(session->space), sizeof *kept + session->lent.size));

    for (kept->count = 0; kept->count < records_mark(session); kept->count++)
        kept->records[kept->count] = record_hold(lent[kept->count]);
    talloc_set_destructor(kept, release_kept);
}
