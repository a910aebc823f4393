/* The accounting of temporary object space. Each transaction has a space; each thread has a current one. */
#ifndef DB_CORE_SPACE_H
#define DB_CORE_SPACE_H

#include <gempool/memory.h>
#include <stdbool.h>
#include <talloc.h>

struct space;

struct space *space_new(TALLOC_CTX *owner);

/* A space that shares its size, threshold and total with another, which must outlast it. */
struct space *space_new_beside(TALLOC_CTX *owner, const struct space *other);

/* Makes a space, or none, current in this thread. */
void space_use(struct space *space);

/* Gives a thread that has no space an empty one, in place of the one that the last call gave it. */
void space_stand_in(void);

void space_set_size(struct space *space, size_t size);
void space_set_threshold(struct space *space, unsigned percent);
size_t space_size(const struct space *space);
unsigned space_threshold(const struct space *space);

/* Has a function called, on the thread that did it, whenever any space is about to raise OutOfMemory. */
void space_when_used_up(void (*callback)(void));

/*
 * Counts bytes that the caller is about to allocate against the current space. It may raise OutOfMemory or
 * signal AlmostOutOfMemory, whose handler may do anything: call it before changing any structure.
 */
void space_charge(size_t size);

/* The same checks, counting nothing. space_require only raises, so no handler returns to its caller. */
void space_expect(size_t size);
void space_require(size_t size);

/* The bytes left below the current space's threshold. SIZE_MAX if there is no space. */
size_t space_room(void);

/* A copy in the current space, or NULL for no bytes. It may raise, but never signals. */
void *space_copy(const void *bytes, size_t size);

/*
 * Signals at the start of a library call. A handler may end the transaction and resume, while the call's
 * arguments still point into the space. So what a reset would free meanwhile lasts until the next.
 */
void space_interrupt(const char *class_name, const char *message);
bool space_interrupted(const struct space *space);

/* gem_context() of any space. */
TALLOC_CTX *space_context(struct space *space);

/* Counts bytes without raising or signalling; the next check does that. */
void space_count(struct space *space, size_t size);
void space_refund(struct space *space, size_t size);

/* The sum over a space and all those beside it, with what the next two count. It costs nothing. */
size_t space_total(const struct space *space);

/* Counts bytes towards the total alone, until the space is reset. */
void space_count_in_total(struct space *space, size_t size);

/* The same for a script's heap, which is now this large, and the current space if there is one. */
void space_set_script_bytes(size_t size);

/* Frees what hangs from gem_context(), and starts the count again. */
void space_reset(struct space *space);

/* Gives what hangs from gem_context() to a new owner, and returns that context: NULL if it was never used. */
TALLOC_CTX *space_detach(struct space *space, TALLOC_CTX *owner);

#endif
