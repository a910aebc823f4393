/* Validates commits, applies those that pass, and gives verdicts. The first committer wins. */
#include "db/core/gauges.h"
#include "db/stone/retry_locks.h"
#include "db/wire/continuations.h"

enum {
    UNWRITTEN_LIMIT = 32 << 20, /* past it, commits wait for the writer */
    CONFLICT_BYTES_LIMIT = 256 << 10
};

struct commit {
    struct client *client;
    uint64_t sequence;
    struct viewpoint viewpoint;
    uint64_t lock_owner;
    uint64_t retry_owner;
    bool dry_run;
    bool is_long; /* then it has the next two, for its protection */
    uint64_t lease_ms;
    uint64_t deadline_ms;
    struct reader operations;
    size_t writes;
    size_t written_bytes;
    bool dependency_refused;
    bool meets_retry_lock;
    bool meets_protection;
    bool on_continuations; /* it writes under ID_CONTINUATIONS */
    struct buffer *ends;   /* see struct committer */
};

static bool is_retry_locked(const struct commit *commit, enum retry_kind kind, const struct operation *write)
{
    return retry_locked(commit->client, kind == RETRY_SHORT ? commit->retry_owner : commit->lock_owner, kind,
                        write);
}

/* Reads the whole message before anything acts on any of it. */
static bool read_commit(struct commit *commit, struct reader *fields)
{
    const struct client *client = commit->client;
    struct operation operation;

    commit->sequence = read_varint(fields);
    commit->viewpoint.view = read_varint(fields);
    uint64_t flags = read_varint(fields);
    commit->viewpoint.session = client->session;
    commit->viewpoint.sequence = (flags & COMMIT_SAW_OWN) != 0 ? read_varint(fields) : 0;
    commit->dry_run = (flags & COMMIT_DRY_RUN) != 0;
    commit->retry_owner = (flags & COMMIT_RETRYING) != 0 ? read_varint(fields) : 0;
    commit->is_long = (flags & COMMIT_LONG) != 0 && !commit->dry_run;
    if ((flags & COMMIT_LONG) != 0) {
        commit->lease_ms = read_varint(fields);
        commit->deadline_ms = read_varint(fields);
    }
    commit->lock_owner = read_varint(fields);
    for (uint64_t dependency; (dependency = read_varint(fields)) != 0 && !fields->failed;)
        commit->dependency_refused |= !receipt_has(&client->receipt->receipt, dependency);

    commit->operations = *fields;
    while (read_operation(fields, &operation)) {
        if (!record_well_formed(operation.bytes) || !continuations_well_formed(&operation))
            return false;
        if (operation_writes(&operation)) {
            commit->writes++;
            commit->written_bytes += operation.key.size + operation.bytes.size;
            commit->meets_retry_lock |= !commit->dry_run && is_retry_locked(commit, RETRY_SHORT, &operation);
            commit->meets_protection |=
                !commit->dry_run && is_retry_locked(commit, RETRY_PROTECTION, &operation);
            commit->on_continuations |= operation.key.id == ID_CONTINUATIONS;
            if (is_continuation_key(operation.key, CONTINUATION_ENDED, 1))
                write_u64(commit->ends, continuation_key_number(operation.key, 0));
        }
    }
    return !fields->failed && commit->writes <= COMMIT_WRITE_LIMIT &&
           commit->sequence > client->receipt->receipt.last &&
           client_has_view(client, commit->viewpoint.view) &&
           client->acceptances.size < COMMIT_WINDOW * sizeof(struct acceptance);
}

static bool add_fits(struct versions *versions, const struct operation *add)
{
    int64_t sum = versions_sum(versions, add->key);

    return sum >= add->least && !__builtin_add_overflow(sum, add->delta, &sum);
}

/* Whether other commits have got in the way of conflict->operation. If so, it fills in the rest. */
static bool find_change(const struct commit *commit, struct conflict *conflict, struct held_key *room)
{
    struct versions *versions = commit->client->stone->versions;
    const struct operation *operation = &conflict->operation;

    conflict->key = operation->key;
    conflict->cause = CAUSE_CHANGED;
    switch (operation->code) {
    case OPERATION_APPEND:
        return false;
    case OPERATION_ADD:
        conflict->cause = CAUSE_FLOOR;
        return !add_fits(versions, operation);
    case OPERATION_ASSERT_RANGE:
        if (!versions_range_changed(versions, (struct range){operation->key, operation->end},
                                    commit->viewpoint, room))
            return false;
        conflict->key = room->key;
        return true;
    default:
        return versions_key_changed(versions, operation->key, commit->viewpoint) ||
               continuations_refuse_pin(commit->client->stone, operation);
    }
}

/* Whether the operation writes or refers to an object that has been collected (invariant 7). */
static bool find_collected(const struct commit *commit, struct conflict *conflict)
{
    if (!operation_writes(&conflict->operation))
        return false;
    conflict->key = key_of(garbage_objection(commit->client, &conflict->operation, commit->viewpoint.view));
    conflict->cause = CAUSE_CHANGED;
    return conflict->key.id != 0;
}

/* Whether a lock forbids the operation. The collector ignores locks, since they keep no object alive. */
static bool find_lock(const struct commit *commit, struct conflict *conflict)
{
    struct key key = conflict->operation.key;

    if (!operation_writes(&conflict->operation) || is_collector(commit->client))
        return false;

    gem_lock_kind kind = GEM_NO_LOCK;
    uint64_t locked = key.id;
    if (!key_is_bookkeeping(key) && commit->on_continuations)
        kind = continuations_lock_against(
            &(struct committer){commit->client, commit->lock_owner, buffer_slice(commit->ends)},
            &conflict->operation, &locked);
    else if (!key_is_bookkeeping(key))
        kind = lock_against(commit->client, commit->lock_owner, key.id);
    conflict->key = kind != GEM_NO_LOCK && locked != key.id ? key_of(locked) : key;
    if (kind != GEM_NO_LOCK) {
        conflict->cause = kind == GEM_READ_LOCK ? CAUSE_READ_LOCKED : CAUSE_WRITE_LOCKED;
        return true;
    }
    conflict->cause = CAUSE_PROTECTED;
    if (commit->meets_protection && is_retry_locked(commit, RETRY_PROTECTION, &conflict->operation))
        return true;
    conflict->cause = CAUSE_RETRY_LOCKED;
    return commit->meets_retry_lock && is_retry_locked(commit, RETRY_SHORT, &conflict->operation);
}

/*
 * The list has a size limit, so changed records are listed first. Those conflicts are final, whereas a lock
 * may be released and a counter may rise above its floor.
 */
static void list_conflicts(const struct commit *commit, struct buffer *conflicts)
{
    struct conflict conflict;
    struct held_key room;

    for (int pass = 0; pass < 2; pass++) {
        struct reader operations = commit->operations;
        while (conflicts->size < CONFLICT_BYTES_LIMIT && read_operation(&operations, &conflict.operation)) {
            if ((conflict.operation.code == OPERATION_ADD) == (pass == 1) &&
                find_change(commit, &conflict, &room))
                write_conflict(conflicts, &conflict);
            if (pass == 0 ? find_collected(commit, &conflict) : find_lock(commit, &conflict))
                write_conflict(conflicts, &conflict);
        }
    }
}

static void send_verdict(struct client *client, struct acceptance about, enum outcome outcome,
                         struct slice conflicts)
{
    struct buffer *verdict = channel_begin(client->channel, MESSAGE_VERDICT);

    write_varint(verdict, about.sequence);
    buffer_add_byte(verdict, (uint8_t)outcome);
    write_varint(verdict, about.commit);
    buffer_add(verdict, conflicts.data, conflicts.size);
    channel_end(client->channel);
}

void send_acceptances(struct client *client)
{
    const struct acceptance *waiting = (const struct acceptance *)client->acceptances.data;
    size_t count = client->acceptances.size / sizeof *waiting;
    size_t sent = 0;

    for (; sent < count && waiting[sent].commit <= client->stone->durable; sent++) {
        REQUIRE(waiting[sent].commit <= atomic_load(&client->stone->numbers->durable)); /* rule 2 */
        send_verdict(client, waiting[sent], OUTCOME_ACCEPTED, (struct slice){0});
    }
    buffer_consume(&client->acceptances, sent * sizeof *waiting);
}

static struct record *result_of(struct versions *versions, const struct operation *operation)
{
    if (operation->code == OPERATION_DELETE)
        return NULL;
    if (operation->code != OPERATION_ADD)
        return record_new(operation->bytes);

    uint64_t sum = (uint64_t)versions_sum(versions, operation->key) + (uint64_t)operation->delta;
    return record_of_sum((int64_t)sum, operation->bytes);
}

static struct key appended_key(struct held_key *room, struct key prefix, uint64_t commit, uint64_t serial)
{
    key_hold(room, prefix);
    store_u64(room->bytes + prefix.size, commit);
    store_u64(room->bytes + prefix.size + sizeof commit, serial);
    room->key.size += APPEND_SUFFIX;
    return room->key;
}

/* The client is NULL for the stone itself. */
static void apply(struct stone *stone, const struct client *client, uint64_t sequence,
                  struct reader operations)
{
    uint32_t session = client != NULL ? client->session : 0;
    struct operation operation;
    struct held_key room;
    uint64_t number = ++stone->newest;
    uint64_t appended = 0;

    while (read_operation(&operations, &operation)) {
        if (!operation_writes(&operation))
            continue;

        struct viewpoint writer = {number, session, sequence};
        if (operation.code == OPERATION_APPEND) {
            operation.key = appended_key(&room, operation.key, number, appended++);
            /*
             * The stone chose this key, so it must count as another's write when the session's next commits
             * are validated.
             */
            writer.session = 0;
        }
        struct record *record = result_of(stone->versions, &operation);
        garbage_note_write(stone, client, operation.key, record);
        if (operation.key.id == ID_CONTINUATIONS)
            continuations_note_write(stone->continuations, operation.key, record);
        versions_write(stone->versions, operation.key, record, writer);
        publish_write(stone, operation.key, record);
        if (!key_is_bookkeeping(operation.key))
            notices_note_write(stone, operation.key.id, number);
    }
    publish_commit(stone, client, sequence);
    continuations_note_commit(stone->continuations);
}

void commit_own(struct stone *stone, struct slice operations)
{
    apply(stone, NULL, 0, reader_of(operations));
    stone->own_commit = stone->newest;
}

static void accept_commit(const struct commit *commit)
{
    struct client *client = commit->client;

    if (commit->writes > 0) {
        apply(client->stone, client, commit->sequence, commit->operations);
        protections_note_commit(client->stone, commit->operations);
        client->receipt->unwritten = true;
    }

    if (commit->lock_owner != 0) {
        locks_release(client, commit->lock_owner);
        retry_lock_release(client, commit->lock_owner, RETRY_PROTECTION);
    }

    /* A commit that writes nothing also waits for the disk, since it may have read any commit so far. */
    struct acceptance acceptance = {commit->sequence, client->stone->newest};
    client->receipt->commit = acceptance.commit;
    buffer_add(&client->acceptances, &acceptance, sizeof acceptance);
    send_acceptances(client);
}

static struct loser loser_of(const struct commit *commit)
{
    return (struct loser){commit->client, commit->lock_owner, commit->viewpoint.view, commit->operations};
}

/*
 * A plain session blocks for its verdict anyway, so its commit waits in the stone for retry locks to go.
 * While it waits for a protection it holds none of its own, so that nobody waits for it.
 */
static bool must_stall(const struct commit *commit)
{
    if (commit->client->pipelined || (commit->is_long && commit->meets_protection))
        return false;
    if (commit->meets_protection) {
        struct loser loser = loser_of(commit);
        retry_locks_release_all(commit->client);
        protections_queue_writer(&loser)->for_stalled = true;
    }
    return commit->meets_protection || commit->meets_retry_lock;
}

/* The place that must_stall gave the session, or NULL. It is then the session's only retry lock. */
static const struct retry_lock *stalled_place(struct client *client)
{
    const struct retry_lock *lock = keymap_first(&client->retry_locks[RETRY_PROTECTION]);

    return lock != NULL && lock->for_stalled ? lock : NULL;
}

static bool meets_users_lock(struct slice conflicts)
{
    struct conflict conflict;

    for (struct reader reader = reader_of(conflicts); read_conflict(&reader, &conflict);) {
        if (conflict.cause == CAUSE_READ_LOCKED || conflict.cause == CAUSE_WRITE_LOCKED)
            return true;
    }
    return false;
}

/*
 * Queues a RETRY_PROTECTION for a commit that lost, if it is long or met one. A commit that met a user's lock
 * must wait for that first, and the holder may need to write what it would protect.
 */
static bool queue_loser(const struct commit *commit, struct slice conflicts)
{
    struct loser loser = loser_of(commit);

    if (!(commit->is_long || commit->meets_protection) || meets_users_lock(conflicts))
        return false;
    return commit->is_long ? protections_queue(&loser, conflicts, commit->lease_ms, commit->deadline_ms)
                           : protections_queue_writer(&loser) != NULL;
}

enum handled handle_commit(struct client *client, struct reader *fields)
{
    struct stone *stone = client->stone;
    struct commit commit = {.client = client, .ends = &stone->ends};
    struct buffer *conflicts = &stone->scratch;

    if (versions_unwritten(stone->versions) > UNWRITTEN_LIMIT ||
        (versions_overfull(stone->versions) && !disk_space_refuses(stone->disk_space)))
        return STALLED;
    if (stalled_place(client) != NULL && !stalled_place(client)->granted)
        return STALLED;
    commit.ends->size = 0;
    if (!read_commit(&commit, fields))
        return MALFORMED;

    /* A short transaction costs less to run again, so its locks do not stop one that is protected. */
    const struct retry_lock *own = retry_lock_find(client, commit.lock_owner, RETRY_PROTECTION);
    commit.meets_retry_lock &= own == NULL || !own->granted || own->guarded == NULL;
    if (must_stall(&commit))
        return STALLED;

    /* Looking for conflicts could come upon the damage again, which would end this stone too. */
    enum outcome refusal = commit.dependency_refused ? OUTCOME_DEPENDENCY
                           : commit.writes > 0 && !commit.dry_run && disk_space_damaged(stone->disk_space)
                               ? OUTCOME_DAMAGED
                               : OUTCOME_CONFLICT;
    conflicts->size = 0;
    if (refusal == OUTCOME_CONFLICT)
        list_conflicts(&commit, conflicts);

    bool accepted = refusal == OUTCOME_CONFLICT && conflicts->size == 0;
    if (conflicts->size > 0 && !commit.dry_run)
        gauge_add(&gauges->conflicts, 1);
    if (accepted && !commit.dry_run && commit.writes > 0) {
        enum admission admission = disk_space_admit(stone->disk_space, commit.written_bytes, commit.writes);
        if (admission == ADMIT_LATER)
            return STALLED;
        accepted = admission == ADMITTED;
        refusal = admission == REFUSED_FULL ? OUTCOME_FULL : OUTCOME_DAMAGED;
    }
    if (stalled_place(client) != NULL)
        retry_locks_release_all(client);
    if (!accepted && outcome_obstacle(refusal) == NULL && queue_loser(&commit, buffer_slice(conflicts)))
        refusal = OUTCOME_QUEUED;
    receipt_note(&client->receipt->receipt, commit.sequence, accepted && !commit.dry_run);
    if (accepted && !commit.dry_run)
        accept_commit(&commit);
    else
        send_verdict(client, (struct acceptance){commit.sequence, stone->newest},
                     accepted ? OUTCOME_ACCEPTED : refusal, buffer_slice(conflicts));
    return HANDLED;
}

enum handled handle_check(struct client *client, struct reader *fields)
{
    struct stone *stone = client->stone;
    struct buffer *answer = channel_begin(client->channel, MESSAGE_CHECK);
    struct buffer *conflicts = &stone->scratch;
    size_t listed = 0;
    struct conflict conflict;
    struct held_key room;

    write_varint(answer, stone->newest);
    while (fields->left > 0) {
        struct commit commit = {.client = client, .viewpoint.view = read_varint(fields)};
        struct reader operations = reader_of(read_sized(fields));
        buffer_add_byte(answer, client_has_view(client, commit.viewpoint.view) ||
                                    history_is_whole(stone->history, commit.viewpoint.view));
        conflicts->size = 0;
        while (listed + conflicts->size < CONFLICT_BYTES_LIMIT &&
               read_operation(&operations, &conflict.operation)) {
            if ((conflict.operation.code != OPERATION_ADD && find_change(&commit, &conflict, &room)) ||
                find_collected(&commit, &conflict))
                write_conflict(conflicts, &conflict);
        }
        write_sized(answer, buffer_slice(conflicts));
        listed += conflicts->size;
    }
    channel_end(client->channel);
    return HANDLED;
}
