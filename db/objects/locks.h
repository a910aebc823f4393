/* Beside the public functions on locks. */
#ifndef DB_OBJECTS_LOCKS_H
#define DB_OBJECTS_LOCKS_H

#include <gempool/lock.h>

/* Waits for a write lock without trying first. So in a request, other handlers run even if the lock is free.
 */
void lock_wait_at_once(gem_object *object);

#endif
