/*
 * Retry locks: write locks on the records that a gem's requests keep losing (invariant 6). A gem asks for one
 * set at a time, and gets all of it at once, after every earlier set that overlaps it, so they cannot
 * deadlock. They serve progress and never correctness, which is why a lease can take them from a frozen gem
 * (invariant 8).
 */
#include "db/core/clock.h"
#include "db/core/log.h"
#include "db/stone/stone.h"
#include "db/wire/keymap.h"

enum {
    LEASE_LIMIT_MS = 60 * 60 * 1000
};

/* Whole objects, by id. A range locks the objects it touches: the next attempt's range may differ. */
struct objects {
    struct keynode last;
    uint64_t first;
};

struct retry_lock {
    TAILQ_ENTRY(retry_lock) link;
    struct client *client;
    struct keymap keys;
    struct keymap objects; /* no two overlap */
    int64_t lease_ms;
    bool granted;
    int64_t expires;
};

static bool covers_objects(struct retry_lock *lock, uint64_t first, uint64_t last)
{
    const struct objects *objects = keymap_from(&lock->objects, key_of(first));

    return objects != NULL && objects->first <= last;
}

static bool covers(struct retry_lock *lock, struct key key)
{
    return covers_objects(lock, key.id, key.id) || keymap_find(&lock->keys, key) != NULL;
}

static void add_objects(struct retry_lock *lock, uint64_t first, uint64_t last)
{
    struct objects *objects;

    while ((objects = keymap_from(&lock->objects, key_of(first))) != NULL && objects->first <= last) {
        first = objects->first < first ? objects->first : first;
        last = objects->last.key.id > last ? objects->last.key.id : last;
        keymap_delete(&lock->objects, objects);
    }
    objects = keymap_add(&lock->objects, key_of(last), sizeof *objects);
    objects->first = first;
}

static bool overlap(struct retry_lock *a, struct retry_lock *b)
{
    for (struct keynode *node = keymap_first(&a->keys); node != NULL; node = keymap_next(node)) {
        if (covers(b, node->key))
            return true;
    }
    for (struct objects *objects = keymap_first(&a->objects); objects != NULL;
         objects = keymap_next(objects)) {
        const struct keynode *node = keymap_from(&b->keys, key_of(objects->first));
        if ((node != NULL && node->key.id <= objects->last.key.id) ||
            covers_objects(b, objects->first, objects->last.key.id))
            return true;
    }
    return false;
}

static int free_lock(struct retry_lock *lock)
{
    struct stone *stone = lock->client->stone;

    keymap_clear(&lock->keys, NULL);
    keymap_clear(&lock->objects, NULL);
    TAILQ_REMOVE(&stone->retry_locks, lock, link);
    stone->unblocked = true;
    return 0;
}

void retry_lock_release(struct client *client)
{
    TALLOC_FREE(client->retry_lock);
}

enum handled handle_retry_lock(struct client *client, struct reader *fields)
{
    struct retry_lock *lock = must(talloc_zero(client, struct retry_lock));
    uint64_t lease_ms = read_varint(fields);
    struct operation operation;

    retry_lock_release(client);
    client->retry_lock = lock;
    lock->client = client;
    lock->lease_ms = lease_ms < LEASE_LIMIT_MS ? (int64_t)lease_ms : LEASE_LIMIT_MS;
    TAILQ_INSERT_TAIL(&client->stone->retry_locks, lock, link);
    talloc_set_destructor(lock, free_lock);
    client->stone->unblocked = true;

    while (read_operation(fields, &operation)) {
        if (operation.code != OPERATION_ASSERT_RANGE) {
            if (!covers(lock, operation.key))
                keymap_add(&lock->keys, operation.key, sizeof(struct keynode));
        } else if (key_compare(operation.key, operation.end) < 0) {
            add_objects(lock, operation.key.id, operation.end.id - (operation.end.size == 0));
        }
    }
    return fields->failed ? MALFORMED : HANDLED;
}

enum handled handle_retry_unlock(struct client *client, struct reader *fields)
{
    (void)fields;
    retry_lock_release(client);
    return HANDLED;
}

bool retry_locked(const struct client *client, struct key key)
{
    struct retry_lock *lock;

    TAILQ_FOREACH (lock, &client->stone->retry_locks, link) {
        if (lock->granted && lock->client != client && covers(lock, key))
            return true;
    }
    return false;
}

static bool is_next(const struct stone *stone, struct retry_lock *lock)
{
    for (struct retry_lock *earlier = TAILQ_FIRST(&stone->retry_locks); earlier != lock;
         earlier = TAILQ_NEXT(earlier, link)) {
        if (overlap(lock, earlier))
            return false;
    }
    return true;
}

void retry_locks_grant(struct stone *stone)
{
    struct retry_lock *lock;
    struct retry_lock *next;
    int64_t first_expiry = INT64_MAX;

    if (TAILQ_EMPTY(&stone->retry_locks))
        return;

    int64_t now = clock_ms();
    TAILQ_FOREACH_SAFE (lock, &stone->retry_locks, link, next) {
        if (lock->granted && lock->expires <= now) {
            log_warning("process %d held its retry locks past their lease", (int)lock->client->pid);
            retry_lock_release(lock->client);
            /* The stone is unblocked again, and stalled commits get their turn before the next grant. */
            return;
        }
        if (!lock->granted && is_next(stone, lock)) {
            lock->granted = true;
            lock->expires = now + lock->lease_ms;
            channel_begin(lock->client->channel, MESSAGE_RETRY_LOCK);
            channel_end(lock->client->channel);
        }
        if (lock->granted && lock->expires < first_expiry)
            first_expiry = lock->expires;
    }
    timer_start(stone->lease, first_expiry - now);
}

/* Rule 6. */
void retry_locks_audit(const struct stone *stone)
{
    struct retry_lock *lock;

    TAILQ_FOREACH (lock, &stone->retry_locks, link)
        AUDIT(lock->client->retry_lock == lock && (!lock->granted || is_next(stone, lock)));
}
