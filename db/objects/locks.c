/* The public functions on locks. */
#include "db/objects/locks.h"

#include "db/core/value.h"
#include "db/objects/elements.h"

static void check_kind(gem_lock_kind kind)
{
    if (kind != GEM_READ_LOCK && kind != GEM_WRITE_LOCK)
        gem_raise(GEM_RANGE_ERROR, "a lock is GEM_READ_LOCK or GEM_WRITE_LOCK, not %d", (int)kind);
}

static struct held_lock *holding_of(const struct transaction *transaction, uint64_t id)
{
    return keymap_find(&transaction->holdings->held, key_of(id));
}

static gem_lock_result result_of(struct transaction *transaction, enum lock_answer answer)
{
    static const gem_lock_result results[] = {[LOCK_GRANTED] = GEM_GRANTED,
                                              [LOCK_DIRTY] = GEM_DIRTY,
                                              [LOCK_DENIED] = GEM_DENIED,
                                              [LOCK_TIMED_OUT] = GEM_TIMED_OUT,
                                              [LOCK_DEADLOCK] = GEM_DEADLOCK};

    if (answer >= LOCK_TOO_MANY)
        gem_raise(GEM_LIMIT_ERROR, "the stone keeps %d locks at most", LOCK_LIMIT);
    if (!transaction->session->link->pipelined || answer == LOCK_GRANTED || answer == LOCK_DENIED)
        return results[answer];
    if (answer == LOCK_DEADLOCK)
        locks_release_all(transaction->session, transaction->holdings);
    transaction_set_back(transaction, answer == LOCK_TIMED_OUT ? SETBACK_TIMED_OUT : SETBACK_RERUN);
}

static uint64_t lockable(struct transaction *transaction, gem_object *object, gem_lock_kind kind)
{
    check_kind(kind);
    return find_object(transaction, object, READ_UNCHECKED).id;
}

/* A request that holds a lock need not ask again: if the lock was dirty, it has been run again since. */
static bool request_holds(const struct transaction *transaction, uint64_t id, gem_lock_kind kind)
{
    const struct held_lock *holding = holding_of(transaction, id);

    return transaction->session->link->pipelined && holding != NULL && holding->kind >= kind;
}

gem_lock_result gem_lock(gem_object *object, gem_lock_kind kind)
{
    struct transaction *transaction = transaction_for_reading();
    uint64_t id = lockable(transaction, object, kind);
    uint8_t answer = LOCK_GRANTED;

    if (!request_holds(transaction, id, kind))
        locks_ask(transaction, &id, 1, kind, &answer);
    return result_of(transaction, answer);
}

gem_lock_result gem_lock_wait(gem_object *object, gem_lock_kind kind, int64_t timeout_ms)
{
    struct transaction *transaction = transaction_for_reading();
    struct lock_wish wish = {lockable(transaction, object, kind), kind, timeout_ms};

    if (timeout_ms < 0)
        gem_raise(GEM_RANGE_ERROR, "a timeout cannot be negative");
    /* A request tries first, since other handlers may run during a wait, and a free lock needs none. */
    if (transaction->session->link->pipelined && gem_lock(object, kind) == GEM_GRANTED)
        return GEM_GRANTED;
    return result_of(transaction, locks_await(transaction, wish));
}

void lock_wait_at_once(gem_object *object)
{
    struct transaction *transaction = transaction_for_reading();
    struct lock_wish wish = {lockable(transaction, object, GEM_WRITE_LOCK), GEM_WRITE_LOCK, INT64_MAX};

    result_of(transaction, locks_await(transaction, wish));
}

/* A list that grows in temporary object space. */
static void list_add(struct buffer *list, const void *item, size_t size)
{
    space_require(size);
    space_count(transaction_current()->space, size);
    buffer_add(list, item, size);
}

static void list_add_object(struct buffer *list, uint64_t id)
{
    gem_object *object = handle_of(id);

    list_add(list, &object, sizeof(gem_object *));
}

static gem_objects objects_of(const struct buffer *list)
{
    return (gem_objects){list->size / sizeof(gem_object *), (gem_object **)list->data};
}

struct locking {
    gem_lock_kind kind;
    struct buffer denied;
    struct buffer dirty;
};

static void lock_some(struct transaction *transaction, const uint64_t *ids, size_t count, void *data)
{
    struct locking *locking = data;
    uint8_t answers[ID_LIST_LIMIT];

    locks_ask(transaction, ids, count, locking->kind, answers);
    for (size_t i = 0; i < count; i++) {
        if (answers[i] == LOCK_DIRTY)
            list_add_object(&locking->dirty, ids[i]);
        else if (result_of(transaction, answers[i]) != GEM_GRANTED)
            list_add_object(&locking->denied, ids[i]);
    }
}

bool gem_lock_elements(gem_object *collection, gem_lock_kind kind, gem_objects *denied, gem_objects *dirty)
{
    struct transaction *transaction = transaction_for_reading();
    struct locking locking = {kind, {.owner = gem_context()}, {.owner = gem_context()}};

    check_kind(kind);
    elements_visit_ids(transaction, collection, "gem_lock_elements", lock_some, &locking);
    if (locking.dirty.size > 0)
        result_of(transaction, LOCK_DIRTY);
    if (denied != NULL)
        *denied = objects_of(&locking.denied);
    if (dirty != NULL)
        *dirty = objects_of(&locking.dirty);
    return locking.denied.size == 0 && locking.dirty.size == 0;
}

void gem_unlock(gem_object *object)
{
    locks_release(session_current(), transaction_current()->holdings, (uint64_t[]){id_of(object)}, 1);
}

static void unlock_some(struct transaction *transaction, const uint64_t *ids, size_t count, void *data)
{
    (void)data;
    locks_release(transaction->session, transaction->holdings, ids, count);
}

void gem_unlock_elements(gem_object *collection)
{
    elements_visit_ids(transaction_for_reading(), collection, "gem_unlock_elements", unlock_some, NULL);
}

void gem_unlock_all(void)
{
    struct transaction *transaction = transaction_current();

    locks_release_all(transaction->session, transaction->holdings);
}

static void check_release(gem_release when)
{
    if ((unsigned)when > GEM_RELEASE_AT_COMMIT_OR_ABORT)
        gem_raise(GEM_RANGE_ERROR, "there is no release set %d", (int)when);
}

static void set_release(struct transaction *transaction, const uint64_t *ids, size_t count, void *when)
{
    for (size_t i = 0; i < count; i++) {
        struct held_lock *holding = holding_of(transaction, ids[i]);
        if (holding != NULL)
            holding->release = *(gem_release *)when;
    }
    transaction->holdings->any_to_release = true;
}

void gem_set_release(gem_object *object, gem_release when)
{
    check_release(when);
    if (gem_own_lock(object) == GEM_NO_LOCK)
        gem_raise(GEM_USAGE_ERROR, "only a lock that is held can be put in a release set");
    set_release(transaction_current(), (uint64_t[]){id_of(object)}, 1, &when);
}

void gem_set_release_of_elements(gem_object *collection, gem_release when)
{
    check_release(when);
    elements_visit_ids(transaction_for_reading(), collection, "gem_set_release_of_elements", set_release,
                       &when);
}

gem_release gem_release_of(gem_object *object)
{
    const struct held_lock *holding = holding_of(transaction_current(), id_of(object));

    return holding != NULL ? holding->release : GEM_RELEASE_NEVER;
}

void gem_clear_release_set(gem_release when)
{
    for (struct held_lock *each = keymap_first(&transaction_current()->holdings->held); each != NULL;
         each = keymap_next(each)) {
        if (each->release == when)
            each->release = GEM_RELEASE_NEVER;
    }
}

gem_lock_kind gem_own_lock(gem_object *object)
{
    const struct held_lock *holding = holding_of(transaction_current(), id_of(object));

    return holding != NULL ? holding->kind : GEM_NO_LOCK;
}

gem_objects gem_own_locks(gem_lock_kind kind)
{
    struct transaction *transaction = transaction_for_reading();
    struct buffer list = {.owner = gem_context()};

    check_kind(kind);
    for (struct held_lock *each = keymap_first(&transaction->holdings->held); each != NULL;
         each = keymap_next(each)) {
        if (each->kind == kind)
            list_add_object(&list, each->node.key.id);
    }
    return objects_of(&list);
}

struct inquiry {
    gem_lock_kind kind;
    uint64_t last;
    struct buffer list;
};

static void note_object(void *data, const struct lock_entry *entry)
{
    struct inquiry *inquiry = data;

    if (!entry->waiting && entry->kind == inquiry->kind && entry->id != inquiry->last) {
        inquiry->last = entry->id;
        list_add_object(&inquiry->list, entry->id);
    }
}

gem_objects gem_all_locks(gem_lock_kind kind)
{
    struct transaction *transaction = transaction_for_reading();
    struct inquiry inquiry = {.kind = kind, .list.owner = gem_context()};

    check_kind(kind);
    locks_list(transaction->session, 0, UINT64_MAX, note_object, &inquiry);
    return objects_of(&inquiry.list);
}

static void note_kind(void *data, const struct lock_entry *entry)
{
    if (!entry->waiting)
        *(gem_lock_kind *)data = entry->kind;
}

gem_lock_kind gem_any_lock(gem_object *object)
{
    gem_lock_kind kind = GEM_NO_LOCK;

    locks_list(transaction_for_reading()->session, id_of(object), id_of(object) + 1, note_kind, &kind);
    return kind;
}

/* Several requests of one gem may hold a read lock. */
static void note_owner(void *data, const struct lock_entry *entry)
{
    struct buffer *list = data;
    int64_t number = (int64_t)entry->session;

    for (size_t at = 0; at < list->size; at += sizeof number) {
        if (memcmp(list->data + at, &number, sizeof number) == 0)
            return;
    }
    if (!entry->waiting)
        list_add(list, &number, sizeof number);
}

gem_numbers gem_lock_owners(gem_object *object)
{
    struct transaction *transaction = transaction_for_reading();
    struct buffer list = {.owner = gem_context()};

    locks_list(transaction->session, id_of(object), id_of(object) + 1, note_owner, &list);
    return (gem_numbers){list.size / sizeof(int64_t), (int64_t *)list.data};
}
