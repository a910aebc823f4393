/*
 * Works out from a long transaction's refused commit what to protect for its next attempt.
 *
 * That attempt will read what this one did, and also what others have linked into it since: a row that was
 * added to a scanned collection is a new object, which this attempt never saw. So the stone follows the
 * references that have appeared in the protected records, from the lost view until the grant.
 */
#include "db/stone/retry_locks.h"

enum {
    WRITER_LEASE_MS = 1000,
    FOLLOW_LIMIT = 100000 /* changes that one search looks at, and objects that one protection gains */
};

/* A search for the objects that were linked into a protection's records after a view. */
struct search {
    struct retry_lock *lock;
    struct versions *versions;
    uint64_t view;
    size_t changes;
    struct buffer unvisited; /* ids of linked objects, whose own references are yet to be followed */
};

struct old_record {
    bool exists;
    struct keymap references;
};

static bool note_old_record(void *data, struct key key, const struct sight *sight)
{
    struct old_record *old = data;
    struct reader values = reader_of(sight->bytes);

    (void)key;
    old->exists = true;
    for (uint64_t id; read_next_reference(&values, &id);) {
        if (keymap_find(&old->references, key_of(id)) == NULL)
            keymap_add(&old->references, key_of(id), sizeof(struct keynode));
    }
    return false;
}

/* The caller clears old->references. */
static void read_old_record(const struct search *search, struct key key, struct old_record *old)
{
    struct held_key next;
    struct held_key stop;

    *old = (struct old_record){0};
    versions_scan(search->versions, search->view,
                  &(struct scan){.range = {key, key_hold_next(&next, key)},
                                 .whole_first = true,
                                 .steps = 1,
                                 .found = note_old_record,
                                 .data = old},
                  &stop);
}

static bool is_new(const struct search *search, uint64_t id)
{
    struct old_record old;

    read_old_record(search, key_of(id), &old);
    keymap_clear(&old.references, NULL);
    return !old.exists;
}

static void follow_record(struct search *search, struct key key, bool only_to_new)
{
    struct keymap *linked = &search->lock->linked;
    struct record *record = versions_get(search->versions, key);
    struct old_record old;

    if (record == NULL)
        return;
    read_old_record(search, key, &old);

    struct reader values = reader_of(record_slice(record));
    for (uint64_t id; linked->count < FOLLOW_LIMIT && read_next_reference(&values, &id);) {
        if (id < ID_FIRST_FREE || id == KEY_END.id || keymap_find(&old.references, key_of(id)) != NULL ||
            keymap_find(linked, key_of(id)) != NULL || (only_to_new && !is_new(search, id)))
            continue;
        keymap_add(linked, key_of(id), sizeof(struct keynode));
        write_u64(&search->unvisited, id);
    }
    keymap_clear(&old.references, NULL);
    record_release(record);
}

static void follow_changes(struct search *search, const struct operation *assertion, bool only_to_new)
{
    struct viewpoint viewpoint = {.view = search->view};
    struct range range = {assertion->key, assertion->end};
    struct held_key changed;
    struct held_key after;

    if (assertion->code != OPERATION_ASSERT_RANGE) {
        if (versions_key_changed(search->versions, assertion->key, viewpoint) &&
            ++search->changes <= FOLLOW_LIMIT)
            follow_record(search, assertion->key, only_to_new);
        return;
    }
    while (!range_empty(range) && versions_range_changed(search->versions, range, viewpoint, &changed) &&
           ++search->changes <= FOLLOW_LIMIT) {
        follow_record(search, changed.key, only_to_new);
        range.from = key_hold_next(&after, changed.key);
    }
}

/*
 * From a linked object it follows only references to new objects, which are that object's parts. An old one,
 * such as a new row's author, is in the protection already if the transaction reads such objects.
 */
static void finish_search(struct search *search)
{
    while (search->unvisited.size > 0) {
        search->unvisited.size -= sizeof(uint64_t);
        struct operation object =
            assertion_of_range(range_of_object(load_u64(search->unvisited.data + search->unvisited.size)));
        follow_changes(search, &object, true);
    }
    talloc_free(search->unvisited.data);
}

void protections_note_commit(struct stone *stone, struct reader operations)
{
    struct retry_lock *lock;
    struct operation operation;
    struct held_key room[2];

    LIST_FOREACH (lock, retry_locks_guards(stone, RETRY_PROTECTION), among_guards) {
        if (lock->granted)
            continue;

        struct search search = {.lock = lock, .versions = stone->versions, .view = stone->newest - 1};
        for (struct reader reader = operations; read_operation(&reader, &operation);) {
            struct operation written = assertion_of_write(&operation, stone->newest, room);
            if (operation_writes(&operation) && retry_lock_guards(lock, &written))
                follow_changes(&search, &written, !key_set_meets(lock->guarded, &written));
        }
        finish_search(&search);
    }
}

/* Whether another's write of the operation's keys could make the commit fail. */
static bool needs_guard(const struct operation *operation)
{
    /* Every commit of an application asserts its migration fence, which a migration must be able to close. */
    if (operation->key.id == ID_MIGRATIONS && operation->code == OPERATION_ASSERT)
        return false;
    if (operation->code == OPERATION_ADD)
        return operation->least != INT64_MIN;
    return operation->code != OPERATION_APPEND;
}

static void add_all(struct buffer *assertions, const struct key_set *set)
{
    struct operation assertion;

    for (struct reader reader = reader_of(buffer_slice(&set->assertions));
         read_operation(&reader, &assertion);)
        assertions_add(assertions, assertion);
}

/*
 * A transaction that loses while it is protected does something else in each attempt. It keeps what it had,
 * and gains the whole of each object that it lost, so its protection grows until it is enough.
 */
static void widen(struct retry_wish *wish, const struct retry_lock *last, struct slice conflicts)
{
    struct conflict conflict;

    add_all(wish->guarded, last->guarded);
    add_all(wish->written, last->written);
    for (struct reader reader = reader_of(conflicts); read_conflict(&reader, &conflict);) {
        if (conflict.key.id != ID_MIGRATIONS)
            assertions_add(conflict.cause == CAUSE_PROTECTED ? wish->written : wish->guarded,
                           assertion_of_range(range_of_object(conflict.key.id)));
    }
}

bool protections_queue(const struct loser *loser, struct slice conflicts, uint64_t lease_ms,
                       uint64_t deadline_ms)
{
    const struct stone *stone = loser->client->stone;
    const struct retry_lock *last = retry_lock_find(loser->client, loser->owner, RETRY_PROTECTION);
    struct buffer guarded = {0};
    struct buffer written = {0};
    struct retry_wish wish = {loser->owner, RETRY_PROTECTION, &guarded, &written, lease_ms, deadline_ms};
    struct operation operation;
    struct held_key room[2];

    for (struct reader reader = loser->operations; read_operation(&reader, &operation);) {
        struct operation keys = operation_writes(&operation)
                                    ? assertion_of_write(&operation, stone->newest + 1, room)
                                    : operation;
        if (operation_writes(&operation))
            assertions_add(&written, keys);
        if (needs_guard(&operation))
            assertions_add(&guarded, keys);
    }
    if (last != NULL && last->guarded != NULL)
        widen(&wish, last, conflicts);

    struct search search = {
        .lock = retry_lock_queue(loser->client, wish), .versions = stone->versions, .view = loser->view};
    talloc_free(guarded.data);
    talloc_free(written.data);
    if (search.lock == NULL)
        return false;
    for (struct reader reader = reader_of(buffer_slice(&search.lock->guarded->assertions));
         read_operation(&reader, &operation);)
        follow_changes(&search, &operation, false);
    finish_search(&search);
    return true;
}

/* The place names only the protected keys, so no protection waits behind it for the sake of its other writes.
 */
struct retry_lock *protections_queue_writer(const struct loser *loser)
{
    struct buffer written = {0};
    struct operation operation;
    struct held_key room[2];

    for (struct reader reader = loser->operations; read_operation(&reader, &operation);) {
        if (operation_writes(&operation) &&
            retry_locked(loser->client, loser->owner, RETRY_PROTECTION, &operation))
            assertions_add(&written, assertion_of_write(&operation, loser->client->stone->newest + 1, room));
    }

    struct retry_lock *place =
        retry_lock_queue(loser->client, (struct retry_wish){loser->owner, RETRY_PROTECTION, NULL, &written,
                                                            WRITER_LEASE_MS, UINT64_MAX});
    talloc_free(written.data);
    return place;
}
