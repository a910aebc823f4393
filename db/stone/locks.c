/* Users' locks on objects: who holds them, who waits in what order, and whether waiting would deadlock. */
#include <stdlib.h>

#include "db/core/clock.h"
#include "db/core/log.h"
#include "db/stone/stone.h"

enum {
    WAIT_LIMIT_MS = INT32_MAX
};

/* An object that is locked or waited for. */
struct lockable {
    struct keynode node;
    LIST_HEAD(, held) holders; /* one writer, or any number of readers */
    TAILQ_HEAD(waiters, owner) waiters;
};

struct held {
    struct lockable *lockable;
    struct owner *owner;
    gem_lock_kind kind;
    LIST_ENTRY(held) of_lockable;
    LIST_ENTRY(held) of_owner;
};

struct wish {
    gem_lock_kind kind;
    bool keeps;                 /* false: it only wants to hear when it could have had a write lock */
    struct viewpoint viewpoint; /* a lock is dirty if the object has changed since; UNPINNED: never */
};

/* An owner of locks. It exists while it holds or awaits a lock, and awaits at most one. */
struct owner {
    struct keynode node;
    struct client *client;
    LIST_HEAD(, held) holdings;
    struct lockable *awaited;
    struct wish wish;
    int64_t deadline;
    TAILQ_ENTRY(owner) in_queue;
    LIST_ENTRY(owner) among_waiting;
    uint64_t visited_in;
};

struct locks {
    struct keymap lockables;
    size_t count;
    LIST_HEAD(, owner) waiting;
    struct timer *timeouts;
    int64_t next_timeout;
    uint64_t searches;
};

static struct locks *locks_of(const struct owner *owner)
{
    return owner->client->stone->locks;
}

static bool clash(gem_lock_kind a, gem_lock_kind b)
{
    return a == GEM_WRITE_LOCK || b == GEM_WRITE_LOCK;
}

static struct held *holding_of(const struct lockable *lockable, const struct owner *owner)
{
    struct held *holding = LIST_FIRST(&lockable->holders);

    while (holding != NULL && holding->owner != owner)
        holding = LIST_NEXT(holding, of_lockable);
    return holding;
}

static bool holders_allow(const struct lockable *lockable, const struct owner *owner, gem_lock_kind kind)
{
    const struct held *holding;

    LIST_FOREACH (holding, &lockable->holders, of_lockable) {
        if (holding->owner != owner && clash(holding->kind, kind))
            return false;
    }
    return true;
}

static struct lockable *add_lockable(struct locks *locks, uint64_t id)
{
    struct lockable *lockable = keymap_add(&locks->lockables, key_of(id), sizeof *lockable);

    TAILQ_INIT(&lockable->waiters);
    return lockable;
}

static void hold(struct lockable *lockable, struct owner *owner, gem_lock_kind kind)
{
    struct held *holding = holding_of(lockable, owner);

    if (holding == NULL) {
        holding = must(malloc(sizeof *holding));
        *holding = (struct held){.lockable = lockable, .owner = owner};
        LIST_INSERT_HEAD(&lockable->holders, holding, of_lockable);
        LIST_INSERT_HEAD(&owner->holdings, holding, of_owner);
        locks_of(owner)->count++;
        owner->client->lock_count++;
    }
    if (holding->kind != GEM_WRITE_LOCK)
        holding->kind = kind;
}

static enum lock_answer grant(struct lockable *lockable, struct owner *owner, struct wish wish)
{
    struct versions *versions = owner->client->stone->versions;

    if (!wish.keeps)
        return LOCK_GRANTED;
    if (locks_of(owner)->count >= LOCK_LIMIT && holding_of(lockable, owner) == NULL)
        return LOCK_TOO_MANY;
    hold(lockable, owner, wish.kind);
    return versions_object_changed(versions, lockable->node.key.id, wish.viewpoint) ? LOCK_DIRTY
                                                                                    : LOCK_GRANTED;
}

static void answer_wait(const struct owner *owner, enum lock_answer answer)
{
    struct buffer *event = channel_begin(owner->client->channel, MESSAGE_LOCK_WAIT);

    write_varint(event, owner->node.key.id);
    write_varint(event, owner->client->stone->newest);
    buffer_add_byte(event, (uint8_t)answer);
    channel_end(owner->client->channel);
    /* The loop may already have sent this turn's messages. */
    owner->client->stone->unblocked = true;
}

static struct lockable *leave_queue(struct owner *owner)
{
    struct lockable *lockable = owner->awaited;

    TAILQ_REMOVE(&lockable->waiters, owner, in_queue);
    LIST_REMOVE(owner, among_waiting);
    owner->awaited = NULL;
    return lockable;
}

static void forget_if_idle(struct owner *owner)
{
    if (owner->awaited == NULL && LIST_EMPTY(&owner->holdings))
        keymap_delete(&owner->client->owners, owner);
}

/* Grants what the waiters at the front can now have, and forgets the object if no one wants it. */
static void move_queue(struct locks *locks, struct lockable *lockable)
{
    struct owner *first;

    while ((first = TAILQ_FIRST(&lockable->waiters)) != NULL &&
           holders_allow(lockable, first, first->wish.kind)) {
        leave_queue(first);
        answer_wait(first, grant(lockable, first, first->wish));
        forget_if_idle(first);
    }
    if (first == NULL && LIST_EMPTY(&lockable->holders))
        keymap_delete(&locks->lockables, lockable);
}

static void release(struct held *holding)
{
    struct locks *locks = locks_of(holding->owner);
    struct lockable *lockable = holding->lockable;

    locks->count--;
    holding->owner->client->lock_count--;
    LIST_REMOVE(holding, of_lockable);
    LIST_REMOVE(holding, of_owner);
    free(holding);
    move_queue(locks, lockable);
}

static void release_owner(struct owner *owner)
{
    struct held *holding;
    struct held *next;

    if (owner->awaited != NULL)
        move_queue(locks_of(owner), leave_queue(owner));
    LIST_FOREACH_SAFE (holding, &owner->holdings, of_owner, next)
        release(holding);
    keymap_delete(&owner->client->owners, owner);
}

void locks_release(struct client *client, uint64_t owner)
{
    struct owner *found = keymap_find(&client->owners, key_of(owner));

    if (found != NULL)
        release_owner(found);
}

void locks_release_all(struct client *client)
{
    for (struct owner *owner; (owner = keymap_first(&client->owners)) != NULL;)
        release_owner(owner);
}

gem_lock_kind lock_against(struct client *client, uint64_t owner, uint64_t id)
{
    const struct lockable *lockable = keymap_find(&client->stone->locks->lockables, key_of(id));
    const struct held *holding = lockable != NULL ? LIST_FIRST(&lockable->holders) : NULL;

    if (holding == NULL)
        return GEM_NO_LOCK;

    bool own = holding->owner->client == client && holding->owner->node.key.id == owner;
    return own && holding->kind == GEM_WRITE_LOCK ? GEM_NO_LOCK : holding->kind;
}

static struct owner *owner_for(struct client *client, uint64_t number)
{
    struct owner *owner = keymap_find(&client->owners, key_of(number));

    if (owner == NULL) {
        owner = keymap_add(&client->owners, key_of(number), sizeof *owner);
        owner->client = client;
    }
    return owner;
}

gem_lock_kind lock_in_the_way(struct stone *stone, uint64_t id, gem_lock_kind kind, lock_excuse *excused,
                              void *data)
{
    const struct lockable *lockable = keymap_find(&stone->locks->lockables, key_of(id));
    const struct held *holding = lockable != NULL ? LIST_FIRST(&lockable->holders) : NULL;

    while (holding != NULL &&
           (!clash(holding->kind, kind) ||
            excused(data, holding->owner->client, holding->owner->node.key.id, holding->kind)))
        holding = LIST_NEXT(holding, of_lockable);
    return holding != NULL ? holding->kind : GEM_NO_LOCK;
}

void locks_seize(struct client *client, uint64_t number, uint64_t id, gem_lock_kind kind)
{
    struct locks *locks = client->stone->locks;
    struct lockable *lockable = keymap_find(&locks->lockables, key_of(id));

    hold(lockable != NULL ? lockable : add_lockable(locks, id), owner_for(client, number), kind);
}

/*
 * A request goes behind the waiters, unless it upgrades a read lock: they are waiting for that owner anyway.
 */
static enum lock_answer try_lock(struct owner *owner, uint64_t id, struct wish wish)
{
    struct locks *locks = locks_of(owner);
    struct lockable *lockable = keymap_find(&locks->lockables, key_of(id));

    if (lockable == NULL) {
        if (!wish.keeps)
            return LOCK_GRANTED;
        if (locks->count >= LOCK_LIMIT)
            return LOCK_TOO_MANY;
        lockable = add_lockable(locks, id);
    }
    if (!holders_allow(lockable, owner, wish.kind) ||
        (!TAILQ_EMPTY(&lockable->waiters) && holding_of(lockable, owner) == NULL))
        return LOCK_DENIED;
    return grant(lockable, owner, wish);
}

static bool read_wish(const struct client *client, struct reader *fields, struct wish *wish)
{
    uint64_t kind = read_varint(fields);

    wish->kind = kind == GEM_READ_LOCK ? GEM_READ_LOCK : GEM_WRITE_LOCK;
    wish->keeps = kind != GEM_NO_LOCK;
    wish->viewpoint.view = read_varint(fields);
    wish->viewpoint.session = client->session;
    wish->viewpoint.sequence = read_varint(fields);
    return !fields->failed &&
           (wish->viewpoint.view == UNPINNED || client_has_view(client, wish->viewpoint.view));
}

enum handled handle_lock(struct client *client, struct reader *fields)
{
    uint64_t number = read_varint(fields);
    struct wish wish;

    if (!read_wish(client, fields, &wish) || fields->left > (size_t)ID_LIST_LIMIT * VARINT_LIMIT)
        return MALFORMED;

    struct owner *owner = owner_for(client, number);
    struct buffer *answer = channel_begin(client->channel, MESSAGE_LOCK);
    write_varint(answer, client->stone->newest);
    while (fields->left > 0)
        buffer_add_byte(answer, (uint8_t)try_lock(owner, read_varint(fields), wish));
    channel_end(client->channel);
    forget_if_idle(owner);
    return HANDLED;
}

/* Whether the waiter waits, directly or through others, for the target. */
static bool waits_for(struct owner *waiter, const struct owner *target, uint64_t search)
{
    const struct held *holding;

    if (waiter->awaited == NULL || waiter->visited_in == search)
        return false;
    waiter->visited_in = search;
    LIST_FOREACH (holding, &waiter->awaited->holders, of_lockable) {
        if (holding->owner != waiter && clash(holding->kind, waiter->wish.kind) &&
            (holding->owner == target || waits_for(holding->owner, target, search)))
            return true;
    }

    /* Only the waiter just ahead need be followed, since it waits for all those before it. */
    struct owner *ahead = TAILQ_PREV(waiter, waiters, in_queue);
    return ahead != NULL && (ahead == target || waits_for(ahead, target, search));
}

static void expect_timeout(struct locks *locks, int64_t deadline)
{
    if (!timer_running(locks->timeouts) || deadline < locks->next_timeout) {
        locks->next_timeout = deadline;
        timer_start(locks->timeouts, deadline - clock_ms());
    }
}

static void give_up_wait(struct owner *owner, enum lock_answer answer)
{
    struct locks *locks = locks_of(owner);
    struct lockable *lockable = leave_queue(owner);

    answer_wait(owner, answer);
    forget_if_idle(owner);
    move_queue(locks, lockable);
}

static void join_queue(struct owner *owner, uint64_t id)
{
    struct locks *locks = locks_of(owner);

    /* The holder's commit may be waiting for this owner's retry locks, which no search for deadlocks sees. */
    if (owner->client->pipelined)
        retry_lock_release(owner->client, owner->node.key.id, RETRY_PROTECTION);
    else
        retry_locks_release_all(owner->client);
    owner->awaited = keymap_find(&locks->lockables, key_of(id));
    if (holding_of(owner->awaited, owner) != NULL)
        TAILQ_INSERT_HEAD(&owner->awaited->waiters, owner, in_queue);
    else
        TAILQ_INSERT_TAIL(&owner->awaited->waiters, owner, in_queue);
    LIST_INSERT_HEAD(&locks->waiting, owner, among_waiting);
    expect_timeout(locks, owner->deadline);
    /*
     * An owner that holds no lock is last in its queue, so no one waits for it and it cannot close a cycle.
     */
    if (!LIST_EMPTY(&owner->holdings) && waits_for(owner, owner, ++locks->searches))
        give_up_wait(owner, LOCK_DEADLOCK);
}

enum handled handle_lock_wait(struct client *client, struct reader *fields)
{
    uint64_t number = read_varint(fields);
    struct wish wish;
    bool valid = read_wish(client, fields, &wish);
    uint64_t id = read_varint(fields);
    uint64_t timeout_ms = read_varint(fields);
    struct owner *owner = owner_for(client, number);

    if (!valid || fields->failed || owner->awaited != NULL)
        return MALFORMED;
    owner->wish = wish;
    owner->deadline = clock_ms() + (timeout_ms < WAIT_LIMIT_MS ? (int64_t)timeout_ms : WAIT_LIMIT_MS);

    enum lock_answer answer = try_lock(owner, id, wish);
    if (answer == LOCK_DENIED) {
        join_queue(owner, id);
    } else {
        answer_wait(owner, answer);
        forget_if_idle(owner);
    }
    return HANDLED;
}

static struct owner *first_due(const struct locks *locks)
{
    struct owner *first = NULL;
    struct owner *owner;

    LIST_FOREACH (owner, &locks->waiting, among_waiting) {
        if (first == NULL || owner->deadline <= first->deadline)
            first = owner;
    }
    return first;
}

static void time_out(void *data)
{
    struct locks *locks = data;
    int64_t now = clock_ms();
    struct owner *owner;

    while ((owner = first_due(locks)) != NULL && owner->deadline <= now)
        give_up_wait(owner, LOCK_TIMED_OUT);
    if (owner != NULL)
        expect_timeout(locks, owner->deadline);
}

enum handled handle_unlock(struct client *client, struct reader *fields)
{
    uint64_t number = read_varint(fields);
    struct owner *owner = owner_for(client, number);

    if (owner->awaited != NULL) {
        give_up_wait(owner, LOCK_TIMED_OUT);
        owner = owner_for(client, number);
    }
    if (fields->left == 0) {
        release_owner(owner);
    } else {
        while (fields->left > 0) {
            const struct lockable *lockable =
                keymap_find(&client->stone->locks->lockables, key_of(read_varint(fields)));
            struct held *holding = lockable != NULL ? holding_of(lockable, owner) : NULL;
            if (holding != NULL)
                release(holding);
        }
        forget_if_idle(owner);
    }
    channel_begin(client->channel, MESSAGE_UNLOCK);
    channel_end(client->channel);
    return HANDLED;
}

static void describe(struct buffer *answer, uint64_t id, const struct owner *owner, gem_lock_kind kind,
                     bool waiting)
{
    write_varint(answer, id);
    write_varint(answer, kind);
    buffer_add_byte(answer, waiting);
    write_varint(answer, owner->client->session);
}

enum handled handle_locks(struct client *client, struct reader *fields)
{
    struct lockable *lockable = keymap_from(&client->stone->locks->lockables, key_of(read_varint(fields)));
    uint64_t end = read_varint(fields);
    struct buffer *answer = channel_begin(client->channel, MESSAGE_LOCKS);
    size_t start = answer->size;
    const struct held *holding;
    const struct owner *owner;

    write_u64(answer, 0);
    for (int count = 0; lockable != NULL && lockable->node.key.id < end && count < ID_LIST_LIMIT; count++) {
        LIST_FOREACH (holding, &lockable->holders, of_lockable)
            describe(answer, lockable->node.key.id, holding->owner, holding->kind, false);
        TAILQ_FOREACH (owner, &lockable->waiters, in_queue)
            describe(answer, lockable->node.key.id, owner, owner->wish.kind, true);
        lockable = keymap_next(lockable);
    }
    store_u64(answer->data + start, lockable != NULL ? lockable->node.key.id : UINT64_MAX);
    channel_end(client->channel);
    return HANDLED;
}

struct locks *locks_new(struct stone *stone)
{
    struct locks *locks = must(talloc_zero(stone, struct locks));

    locks->timeouts = loop_timer(locks, stone->loop, time_out, locks);
    return locks;
}
