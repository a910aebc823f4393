/* The queues of retry locks: what clashes, what is granted, and when a lease ends. */
#include "db/stone/retry_locks.h"

#include "db/core/clock.h"
#include "db/core/log.h"

enum {
    LEASE_LIMIT_MS = 24 * 60 * 60 * 1000,
    SESSION_LOCK_LIMIT = 1 << 16, /* of one kind */
    MEMORY_LIMIT = 128 << 20,     /* past it, each new set is cut down to SMALL_SET */
    SMALL_SET = 1 << 10
};

struct retry_locks {
    TAILQ_HEAD(retry_queue, retry_lock) queues[RETRY_KIND_COUNT]; /* in order of arrival */
    struct retry_guards guards[RETRY_KIND_COUNT];
    size_t memory;
    bool changed; /* since retry_locks_grant last looked */
    struct timer *leases;
    struct stone *stone;
};

static void note_change(void *data)
{
    struct retry_locks *all = data;

    all->changed = all->stone->unblocked = true;
}

struct retry_locks *retry_locks_new(struct stone *stone)
{
    struct retry_locks *all = must(talloc_zero(stone, struct retry_locks));

    all->stone = stone;
    all->leases = loop_timer(all, stone->loop, note_change, all);
    for (int kind = 0; kind < RETRY_KIND_COUNT; kind++)
        TAILQ_INIT(&all->queues[kind]);
    return all;
}

struct retry_guards *retry_locks_guards(const struct stone *stone, enum retry_kind kind)
{
    return &stone->retry_locks->guards[kind];
}

size_t retry_locks_count_short(const struct retry_locks *all)
{
    const struct retry_lock *lock;
    size_t count = 0;

    TAILQ_FOREACH (lock, &all->queues[RETRY_SHORT], in_queue)
        count++;
    return count;
}

struct retry_lock *retry_lock_find(struct client *client, uint64_t owner, enum retry_kind kind)
{
    return keymap_find(&client->retry_locks[kind], key_of(owner));
}

static size_t memory_of(const struct key_set *set)
{
    return set->assertions.capacity + set->count * sizeof *set->offsets;
}

static struct key_set *new_set(struct retry_locks *all, struct buffer *assertions)
{
    struct key_set *set =
        key_set_new(all, assertions, all->memory < MEMORY_LIMIT ? KEY_SET_LIMIT : SMALL_SET);

    all->memory += memory_of(set);
    return set;
}

static void free_set(struct retry_locks *all, struct key_set *set)
{
    all->memory -= memory_of(set);
    talloc_free(set);
}

static void release(struct retry_lock *lock)
{
    struct retry_locks *all = lock->client->stone->retry_locks;

    for (struct retry_lock *later = lock;
         lock->is_blocker && (later = TAILQ_NEXT(later, in_queue)) != NULL;) {
        if (later->blocker == lock)
            later->blocker = NULL;
    }
    TAILQ_REMOVE(&all->queues[lock->kind], lock, in_queue);
    if (lock->written != lock->guarded)
        free_set(all, lock->written);
    if (lock->guarded != NULL) {
        LIST_REMOVE(lock, among_guards);
        free_set(all, lock->guarded);
    }
    keymap_clear(&lock->linked, NULL);
    keymap_delete(&lock->client->retry_locks[lock->kind], lock);
    note_change(all);
}

void retry_lock_release(struct client *client, uint64_t owner, enum retry_kind kind)
{
    struct retry_lock *lock = retry_lock_find(client, owner, kind);

    if (lock != NULL)
        release(lock);
}

void retry_locks_release_all(struct client *client)
{
    for (int kind = 0; kind < RETRY_KIND_COUNT; kind++) {
        for (struct retry_lock *lock; (lock = keymap_first(&client->retry_locks[kind])) != NULL;)
            release(lock);
    }
}

static int64_t bounded_ms(uint64_t ms)
{
    return ms < LEASE_LIMIT_MS ? (int64_t)ms : LEASE_LIMIT_MS;
}

struct retry_lock *retry_lock_queue(struct client *client, struct retry_wish wish)
{
    struct retry_locks *all = client->stone->retry_locks;

    retry_lock_release(client, wish.owner, wish.kind);
    if (client->retry_locks[wish.kind].count >= SESSION_LOCK_LIMIT)
        return NULL;

    struct retry_lock *lock = keymap_add(&client->retry_locks[wish.kind], key_of(wish.owner), sizeof *lock);
    lock->client = client;
    lock->kind = wish.kind;
    lock->lease_ms = bounded_ms(wish.lease_ms);
    lock->deadline = clock_ms() + bounded_ms(wish.deadline_ms);
    if (wish.guarded != NULL) {
        lock->guarded = new_set(all, wish.guarded);
        LIST_INSERT_HEAD(&all->guards[wish.kind], lock, among_guards);
    }
    lock->written = wish.written != NULL ? new_set(all, wish.written) : lock->guarded;
    TAILQ_INSERT_TAIL(&all->queues[wish.kind], lock, in_queue);
    note_change(all);
    return lock;
}

/* A range locks the whole of each object that it touches, since the next attempt's range may differ. */
static struct operation widened(const struct operation *operation)
{
    if (operation->code != OPERATION_ASSERT_RANGE)
        return assertion_of_key(operation->key);

    bool ends_inside = operation->end.size > 0 && operation->end.id < KEY_END.id;
    return assertion_of_range(
        (struct range){key_of(operation->key.id), key_of(operation->end.id + ends_inside)});
}

enum handled handle_retry_lock(struct client *client, struct reader *fields)
{
    struct buffer keys = {.owner = client};
    struct retry_wish wish = {.kind = RETRY_SHORT, .guarded = &keys, .deadline_ms = UINT64_MAX};
    struct operation operation;

    wish.owner = read_varint(fields);
    wish.lease_ms = read_varint(fields);
    while (read_operation(fields, &operation))
        assertions_add(&keys, widened(&operation));
    return !fields->failed && retry_lock_queue(client, wish) != NULL ? HANDLED : MALFORMED;
}

enum handled handle_retry_unlock(struct client *client, struct reader *fields)
{
    uint64_t owner = read_varint(fields);
    uint8_t kind = read_byte(fields);

    if (fields->failed || kind >= RETRY_KIND_COUNT)
        return MALFORMED;
    retry_lock_release(client, owner, kind);
    return HANDLED;
}

struct operation assertion_of_write(const struct operation *write, uint64_t commit, struct held_key room[2])
{
    if (write->code != OPERATION_APPEND)
        return assertion_of_key(write->key);

    uint8_t number[sizeof commit];
    store_u64(number, commit);
    key_hold(&room[0], write->key);
    return assertion_of_range((struct range){key_extend(&room[0], (struct slice){number, sizeof number}),
                                             range_of_prefix(&room[1], write->key).to});
}

bool retry_lock_guards(struct retry_lock *lock, const struct operation *assertion)
{
    const struct keynode *linked = keymap_from(&lock->linked, key_of(assertion->key.id));

    if (linked != NULL &&
        (linked->key.id == assertion->key.id ||
         (assertion->code == OPERATION_ASSERT_RANGE && key_compare(linked->key, assertion->end) < 0)))
        return true;
    return key_set_meets(lock->guarded, assertion);
}

bool retry_locked(const struct client *client, uint64_t owner, enum retry_kind kind,
                  const struct operation *write)
{
    struct retry_lock *lock;
    struct held_key room[2];

    LIST_FOREACH (lock, retry_locks_guards(client->stone, kind), among_guards) {
        if (!lock->granted || (lock->client == client && lock->node.key.id == owner))
            continue;

        struct operation written = assertion_of_write(write, client->stone->newest + 1, room);
        if (retry_lock_guards(lock, &written))
            return true;
    }
    return false;
}

static bool guards_against(struct retry_lock *guard, const struct retry_lock *writer)
{
    struct reader written = reader_of(buffer_slice(&writer->written->assertions));

    for (struct operation assertion; guard->guarded != NULL && read_operation(&written, &assertion);) {
        if (retry_lock_guards(guard, &assertion))
            return true;
    }
    return false;
}

/* The nearest earlier lock that it clashes with, which is likely to be the last of them to end; or NULL. */
static struct retry_lock *find_blocker(struct retry_lock *lock)
{
    struct retry_lock *earlier = lock;

    while ((earlier = TAILQ_PREV(earlier, retry_queue, in_queue)) != NULL) {
        if (guards_against(earlier, lock) || (lock->kind != RETRY_SHORT && guards_against(lock, earlier)))
            break;
    }
    return earlier;
}

static void grant_if_next(struct retry_lock *lock, int64_t now)
{
    struct retry_lock *blocker = find_blocker(lock);
    struct client *client = lock->client;

    if (blocker != NULL) {
        lock->blocker = blocker;
        blocker->is_blocker = lock->waited = true;
        return;
    }
    lock->granted = true;
    lock->expires = now + lock->lease_ms < lock->deadline ? now + lock->lease_ms : lock->deadline;
    if (lock->for_stalled) {
        client->stone->unblocked = true;
        return;
    }

    struct buffer *event = channel_begin(client->channel, MESSAGE_RETRY_LOCK);
    write_varint(event, lock->node.key.id);
    buffer_add_byte(event, (uint8_t)lock->kind);
    write_varint(event, client->stone->newest);
    buffer_add_byte(event, lock->waited);
    channel_end(client->channel);
}

/* Returns whether there were any. */
static bool end_leases(struct retry_locks *all, int64_t now)
{
    struct retry_lock *lock;
    struct retry_lock *next;
    bool any = false;

    for (int kind = 0; kind < RETRY_KIND_COUNT; kind++) {
        TAILQ_FOREACH_SAFE (lock, &all->queues[kind], in_queue, next) {
            if (!lock->granted || lock->expires > now)
                continue;
            if (lock->guarded != NULL)
                log_warning("process %d held its retry locks past their lease", (int)lock->client->pid);
            release(lock);
            any = true;
        }
    }
    return any;
}

void retry_locks_grant(struct retry_locks *all)
{
    struct retry_lock *lock;
    int64_t first_expiry = INT64_MAX;

    if (!all->changed)
        return;

    int64_t now = clock_ms();
    /* A release unblocks the stone again, and stalled commits get their turn before the next grant. */
    if (end_leases(all, now))
        return;
    all->changed = false;
    for (int kind = 0; kind < RETRY_KIND_COUNT; kind++) {
        TAILQ_FOREACH (lock, &all->queues[kind], in_queue) {
            if (!lock->granted && lock->blocker == NULL)
                grant_if_next(lock, now);
            if (lock->granted && lock->expires < first_expiry)
                first_expiry = lock->expires;
        }
    }
    if (first_expiry != INT64_MAX)
        timer_start(all->leases, first_expiry > now ? first_expiry - now : 0);
}

/* Rule 6. Long transactions' sets are too large to compare after every turn. */
void retry_locks_audit(const struct retry_locks *all)
{
    struct retry_lock *lock;

    for (int kind = 0; kind < RETRY_KIND_COUNT; kind++) {
        TAILQ_FOREACH (lock, &all->queues[kind], in_queue) {
            AUDIT(retry_lock_find(lock->client, lock->node.key.id, kind) == lock);
            AUDIT(lock->granted ? lock->blocker == NULL : lock->blocker != NULL || all->changed);
            AUDIT(kind != RETRY_SHORT || !lock->granted || find_blocker(lock) == NULL);
        }
    }
}
