/*
 * Locks on objects. A read lock keeps everyone, its holder too, from committing a change to the object; any
 * number may share it. A write lock keeps everyone else from committing one, and from locking it. Changing an
 * element of a collection is changing the collection. Locks never stop anyone reading.
 *
 * A plain session's locks outlive commit and abort, and go when it logs out, dies or loses the stone. In a
 * request they belong to the request and end with it, and none is ever dirty: the request is run again on a
 * newer view.
 */
#ifndef GEMPOOL_LOCK_H
#define GEMPOOL_LOCK_H

#include <gempool/value.h>

typedef enum gem_lock_kind {
    GEM_NO_LOCK,
    GEM_READ_LOCK,
    GEM_WRITE_LOCK
} gem_lock_kind;

typedef enum gem_lock_result {
    GEM_GRANTED,
    GEM_DIRTY, /* granted, but the object has changed since this view, so any commit fails with a conflict on
                  it: abort, which keeps the lock */
    GEM_DENIED,
    GEM_TIMED_OUT,
    GEM_DEADLOCK /* waiting would never end. Other locks are kept: release some, and try again */
} gem_lock_result;

/* Lists of handles and of session numbers, in temporary object space. */
typedef struct gem_objects {
    size_t count;
    gem_object **items;
} gem_objects;

typedef struct gem_numbers {
    size_t count;
    int64_t *items;
} gem_numbers;

/*
 * Asks for a lock, without waiting. It is denied while others wait for the object. Asking for a write lock
 * while holding a read lock upgrades it in one step, or leaves it; the other way round, the write lock stays.
 */
gem_lock_result gem_lock(gem_object *object, gem_lock_kind kind);

/*
 * Waits for a lock, behind those who came earlier. A request's gem runs other handlers meanwhile, and the
 * call only ever returns GEM_GRANTED: if the object has changed, the request is run again holding the lock. A
 * timeout answers 503, and a deadlock releases the request's locks and runs it again.
 */
gem_lock_result gem_lock_wait(gem_object *object, gem_lock_kind kind, int64_t timeout_ms);

/*
 * Locks every object among a collection's elements, taking all that it can. True if none was denied or dirty.
 * Those that were are listed in *denied and *dirty, unless that is NULL.
 */
bool gem_lock_elements(gem_object *collection, gem_lock_kind kind, gem_objects *denied, gem_objects *dirty);

/* Release this session's locks: on one object, on a collection's elements, or all. It need not hold any. */
void gem_unlock(gem_object *object);
void gem_unlock_elements(gem_object *collection);
void gem_unlock_all(void);

/* gem_commit, and if that succeeds, gem_unlock_all. */
bool gem_commit_and_unlock(void);

typedef enum gem_release {
    GEM_RELEASE_NEVER,
    GEM_RELEASE_AT_COMMIT,
    GEM_RELEASE_AT_COMMIT_OR_ABORT
} gem_release;

/*
 * Puts a lock in one of the two release sets, or takes it out. Only the outermost commit or abort releases,
 * and asking for the lock again takes it out. The first raises UsageError without the lock; the second skips
 * such elements.
 */
void gem_set_release(gem_object *object, gem_release when);
void gem_set_release_of_elements(gem_object *collection, gem_release when);
gem_release gem_release_of(gem_object *object);

/* Empties a release set. The locks stay. */
void gem_clear_release_set(gem_release when);

/* This session's lock on an object, and the objects on which it holds one of a kind. */
gem_lock_kind gem_own_lock(gem_object *object);
gem_objects gem_own_locks(gem_lock_kind kind);

/* The same for any session. The objects listed may be missing from this view. */
gem_lock_kind gem_any_lock(gem_object *object);
gem_objects gem_all_locks(gem_lock_kind kind);

/* The sessions that hold a lock on an object. */
gem_numbers gem_lock_owners(gem_object *object);

#endif
