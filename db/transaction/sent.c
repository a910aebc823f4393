/*
 * All the sent commits share one ordered map, so a lookup costs the same however many there are. A commit
 * that new readers no longer need is kept by the newest open reader that sees it, and passed back along the
 * readers as they close. Each key is stamped with its latest sequence number, so that a new reader's scans
 * pass over what is only being kept.
 */
#include "db/transaction/sent.h"

#include <stdlib.h>

#include "db/core/audit.h"

enum {
    AUDITED_KEYS_PER_CALL = 64 /* on average */
};

/* One commit's operation on one key. */
struct sent_write {
    uint64_t sequence;
    struct sent_key *key;
    struct sent_write *older;
    struct sent_write *newer;
    struct record *record; /* as in struct write */
    int64_t delta;
    uint64_t created_in; /* of an object's first record: the sent commit that made the object, or 0 */
    enum operation_code code;
};

struct sent_key {
    struct stamped_node node;
    struct sent_write *newest;
};

struct sent_layer {
    TAILQ_ENTRY(sent_layer) link;
    struct sent_layer *next_kept;
    uint64_t sequence;
    bool refused; /* it is in neither the list nor the map */
    struct sequence_set built_on;
    size_t size; /* what it keeps in memory, at most */
    size_t count;
    struct sent_write writes[];
};

struct sent {
    struct space *space;
    struct keymap keys;
    uint32_t keys_by_id[SENT_ID_CLASSES];        /* how many of them have an id with that remainder */
    TAILQ_HEAD(sent_layers, sent_layer) commits; /* in order */
    struct sent_layer *first_live;               /* in that list, the first that is not retired; or NULL */
    uint64_t retired;
    size_t audits_skipped;
    TAILQ_HEAD(sent_readers, sent_reader) readers; /* neither after nor through ever falls along it */
};

uint64_t sequence_set_next(const struct sequence_set *set, uint64_t above)
{
    for (uint64_t at = above > set->after ? above - set->after : 0; at < COMMIT_WINDOW; at = (at | 63) + 1) {
        uint64_t rest = set->bits[at / 64] >> at % 64;
        if (rest != 0)
            return set->after + 1 + at + (uint64_t)__builtin_ctzll(rest);
    }
    return 0;
}

static void sequence_set_add(struct sequence_set *set, uint64_t sequence)
{
    uint64_t at = sequence - set->after - 1;

    AUDIT(at < COMMIT_WINDOW);
    set->bits[at / 64] |= (uint64_t)1 << at % 64;
}

void sequence_set_remove(struct sequence_set *set, uint64_t sequence)
{
    uint64_t at = sequence - set->after - 1;

    set->bits[at / 64] &= ~((uint64_t)1 << at % 64);
}

static bool sequence_set_has(const struct sequence_set *set, uint64_t sequence)
{
    uint64_t at = sequence - set->after - 1;

    return at < COMMIT_WINDOW && (set->bits[at / 64] >> at % 64 & 1) != 0;
}

static bool sequence_sets_meet(const struct sequence_set *one, const struct sequence_set *other)
{
    for (uint64_t each = other->after; (each = sequence_set_next(one, each)) != 0;) {
        if (sequence_set_has(other, each))
            return true;
    }
    return false;
}

static void delete_key(struct sent *sent, struct sent_key *key)
{
    sent->keys_by_id[key->node.node.key.id % SENT_ID_CLASSES]--;
    keymap_delete(&sent->keys, key);
}

static void take_out(struct sent *sent, struct sent_layer *commit)
{
    for (struct sent_write *write = commit->writes; write < commit->writes + commit->count; write++) {
        if (write->older != NULL)
            write->older->newer = write->newer;
        if (write->newer != NULL)
            write->newer->older = write->older;
        else if (write->older != NULL)
            write->key->newest = write->older;
        else
            delete_key(sent, write->key);
    }
    TAILQ_REMOVE(&sent->commits, commit, link);
}

/* Gives a commit to the newest reader that sees it, looking back from one; or if none does, frees it. */
static void keep_or_free(struct sent *sent, struct sent_layer *commit, struct sent_reader *reader)
{
    while (reader != NULL && reader->after >= commit->sequence)
        reader = TAILQ_PREV(reader, sent_readers, link);
    if (reader != NULL && reader->through >= commit->sequence) {
        commit->next_kept = reader->kept;
        reader->kept = commit;
        return;
    }
    if (!commit->refused)
        take_out(sent, commit);
    for (size_t i = 0; i < commit->count; i++)
        record_release(commit->writes[i].record);
    space_refund(sent->space, commit->size);
    free(commit);
}

void sent_retire(struct sent *sent, uint64_t sequence)
{
    if (sequence > sent->retired)
        sent->retired = sequence;
    for (struct sent_layer *commit; (commit = sent->first_live) != NULL && commit->sequence <= sequence;) {
        sent->first_live = TAILQ_NEXT(commit, link);
        keep_or_free(sent, commit, TAILQ_LAST(&sent->readers, sent_readers));
    }
}

static int free_sent(struct sent *sent)
{
    while (!TAILQ_EMPTY(&sent->readers))
        sent_reader_close(TAILQ_FIRST(&sent->readers));
    sent_retire(sent, UINT64_MAX);
    return 0;
}

struct sent *sent_new(TALLOC_CTX *owner, const struct space *beside)
{
    struct sent *sent = must(talloc(owner, struct sent));

    *sent = (struct sent){.space = space_new_beside(sent, beside),
                          .keys = {.arena = arena_new(sent), .stamped = true}};
    TAILQ_INIT(&sent->commits);
    TAILQ_INIT(&sent->readers);
    talloc_set_destructor(sent, free_sent);
    return sent;
}

static void add_write(struct sent *sent, struct sent_layer *commit, const struct write *write)
{
    struct key key = write->written->node.key;
    struct held_key room;

    /* A stand-in key must come before those of every later transaction, whose serial numbers start at 1. */
    if (write->code == OPERATION_APPEND) {
        key = key_hold(&room, key);
        store_u64(room.bytes + key.size - sizeof(uint64_t), 0);
    }

    uint32_t *alike = &sent->keys_by_id[key.id % SENT_ID_CLASSES];
    struct sent_key *entry = *alike > 0 ? keymap_find(&sent->keys, key) : NULL;
    if (entry == NULL) {
        entry = keymap_add(&sent->keys, key, sizeof *entry);
        ++*alike;
    }
    keymap_stamp(entry, commit->sequence);

    struct sent_write *added = &commit->writes[commit->count++];
    *added = (struct sent_write){.sequence = commit->sequence,
                                 .key = entry,
                                 .older = entry->newest,
                                 .record = record_hold(write->record),
                                 .delta = write->delta,
                                 .code = write->code,
                                 .created_in = write->creates ? commit->sequence : 0};
    if (added->older != NULL) {
        added->older->newer = added;
        added->created_in = added->older->created_in;
    }
    entry->newest = added;
}

void sent_add(struct sent *sent, uint64_t sequence, const struct writes *writes,
              const struct sent_reader *reader)
{
    const struct layer *layer = writes_top(writes);
    const struct write *write;
    size_t count = 0;

    TAILQ_FOREACH (write, &layer->writes, in_layer)
        count += write_is_carried(write);

    struct sent_layer *commit = must(malloc(sizeof *commit + count * sizeof(struct sent_write)));
    *commit = (struct sent_layer){.sequence = sequence, .built_on = reader->read};
    /* Holding a record pins its chunk of the transaction's arena. */
    commit->size =
        arena_size(writes->keys.arena) + count * (sizeof(struct sent_write) + sizeof(struct sent_key));
    space_count(sent->space, commit->size);
    TAILQ_FOREACH (write, &layer->writes, in_layer) {
        if (write_is_carried(write))
            add_write(sent, commit, write);
    }
    TAILQ_INSERT_TAIL(&sent->commits, commit, link);
    if (sent->first_live == NULL)
        sent->first_live = commit;
}

static void hide(struct sent *sent, struct sent_layer *commit)
{
    if (sent->first_live == commit)
        sent->first_live = TAILQ_NEXT(commit, link);
    take_out(sent, commit);
    commit->refused = true;
    /* One that is retired has a keeper already. */
    if (commit->sequence > sent->retired)
        keep_or_free(sent, commit, TAILQ_LAST(&sent->readers, sent_readers));
}

void sent_refuse(struct sent *sent, uint64_t sequence)
{
    struct sequence_set refused = {.after = sequence - 1};
    struct sent_layer *first = NULL;
    struct sent_layer *commit;
    struct sent_reader *reader;

    /* The refused commit may have been retired and freed, while some that built on it are still seen. */
    sequence_set_add(&refused, sequence);
    TAILQ_FOREACH_REVERSE (commit, &sent->commits, sent_layers, link) {
        if (commit->sequence < sequence)
            break;
        first = commit;
    }
    for (struct sent_layer *next; (commit = first) != NULL; first = next) {
        next = TAILQ_NEXT(commit, link);
        if (commit->sequence == sequence || sequence_sets_meet(&commit->built_on, &refused)) {
            sequence_set_add(&refused, commit->sequence);
            hide(sent, commit);
        }
    }
    TAILQ_FOREACH_REVERSE (reader, &sent->readers, sent_readers, link) {
        if (reader->through < sequence)
            break;
        reader->doomed |= reader->has_read && sequence_sets_meet(&reader->read, &refused);
    }
}

bool sent_any(const struct sent *sent)
{
    return sent->first_live != NULL;
}

void sent_reader_open(struct sent_reader *reader, struct sent *sent, uint64_t accounted_for, uint64_t latest)
{
    sent_retire(sent, accounted_for);
    if (sent->first_live == NULL || accounted_for < sent->retired ||
        latest - sent->first_live->sequence >= COMMIT_WINDOW)
        return;
    AUDIT(reader->sent == NULL);
    reader->sent = sent;
    reader->keys_by_id = sent->keys_by_id;
    reader->after = reader->read.after = sent->first_live->sequence - 1;
    reader->through = latest;
    TAILQ_INSERT_TAIL(&sent->readers, reader, link);
}

void sent_reader_close(struct sent_reader *reader)
{
    /* A runner may have doomed one that never opened. */
    reader->doomed = false;
    if (reader->sent == NULL)
        return;

    struct sent_reader *earlier = TAILQ_PREV(reader, sent_readers, link);
    TAILQ_REMOVE(&reader->sent->readers, reader, link);
    for (struct sent_layer *commit = reader->kept, *next; commit != NULL; commit = next) {
        next = commit->next_kept;
        keep_or_free(reader->sent, commit, earlier);
    }
    *reader = (struct sent_reader){0};
}

bool sent_reader_is_old(const struct sent_reader *reader)
{
    const struct sent_layer *first_live = reader->sent->first_live;

    return first_live == NULL || first_live->sequence > reader->through;
}

/* The first write that the reader sees, from this one down. */
static const struct sent_write *seen_from(const struct sent_reader *reader, const struct sent_write *write)
{
    while (write != NULL && write->sequence > reader->through)
        write = write->older;
    return write != NULL && write->sequence > reader->after ? write : NULL;
}

static const struct sent_write *newest_seen(const struct sent_reader *reader, struct key key)
{
    const struct sent_key *entry = keymap_find(&reader->sent->keys, key);

    return entry != NULL ? seen_from(reader, entry->newest) : NULL;
}

/* A hot counter has an add from each of hundreds of commits, so this loop calls nothing. */
enum sent_finding sent_read(struct sent_reader *reader, struct key key, bool noticed, struct adds *adds,
                            struct record **record)
{
    const struct sent_write *write = newest_seen(reader, key);
    const uint64_t after = reader->after;

    if (write == NULL)
        return SENT_NOTHING;
    if (write->code == OPERATION_APPEND)
        return SENT_APPEND;
    reader->has_read |= noticed;
    for (; write != NULL && write->sequence > after; write = write->older) {
        if (noticed)
            sequence_set_add(&reader->read, write->sequence);
        if (write->code != OPERATION_ADD) {
            *record = write->record;
            return SENT_RECORD;
        }
        adds->tail = write->record;
        adds->sum += (uint64_t)write->delta;
    }
    return SENT_NOTHING;
}

bool sent_created(const struct sent_reader *reader, uint64_t id)
{
    const struct sent_write *write = newest_seen(reader, key_of(id));

    return write != NULL && write->created_in > reader->after;
}

bool sent_seek(const struct sent_reader *reader, struct range range, bool reverse, struct key *found)
{
    struct sent_key *entry = keymap_start_above(&reader->sent->keys, range, reverse, reader->after);

    while (entry != NULL && seen_from(reader, entry->newest) == NULL)
        entry = keymap_step_above(entry, range, reverse, reader->after);
    if (entry != NULL)
        *found = entry->node.node.key;
    return entry != NULL;
}

/* Returns how many retired commits that are still in the list have a keeper. */
static size_t audit_readers(struct sent *sent)
{
    const struct sent_reader *earlier = NULL;
    const struct sent_reader *reader;
    size_t kept = 0;

    TAILQ_FOREACH (reader, &sent->readers, link) {
        const struct sent_reader *later = TAILQ_NEXT(reader, link);
        AUDIT(earlier == NULL || (earlier->after <= reader->after && earlier->through <= reader->through));
        for (const struct sent_layer *commit = reader->kept; commit != NULL; commit = commit->next_kept) {
            AUDIT(reader->after < commit->sequence && commit->sequence <= reader->through);
            AUDIT(commit->refused || later == NULL || later->after >= commit->sequence);
            kept += !commit->refused;
        }
        earlier = reader;
    }
    return kept;
}

static size_t audit_keys(struct sent *sent)
{
    size_t count = 0;

    for (struct sent_key *key = keymap_first(&sent->keys); key != NULL; key = keymap_next(key)) {
        AUDIT(key->newest->newer == NULL && key->node.stamp >= key->newest->sequence);
        for (const struct sent_write *write = key->newest; write != NULL; write = write->older, count++) {
            AUDIT(write->key == key);
            AUDIT(write->older == NULL ||
                  (write->older->newer == write && write->older->sequence <= write->sequence));
        }
    }
    return count;
}

void sent_audit(struct sent *sent)
{
    const struct sent_layer *commit;
    size_t retired = 0;
    size_t writes = 0;
    bool live = false;

    if (sent->audits_skipped++ < sent->keys.count / AUDITED_KEYS_PER_CALL)
        return;
    sent->audits_skipped = 0;
    TAILQ_FOREACH (commit, &sent->commits, link) {
        live |= commit == sent->first_live;
        AUDIT(live == (commit->sequence > sent->retired));
        retired += !live;
        AUDIT(!commit->refused);
        writes += commit->count;
    }
    AUDIT(audit_readers(sent) == retired);
    AUDIT(audit_keys(sent) == writes);
}
