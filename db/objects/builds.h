/*
 * Filling a new index. That of a small collection is filled at once. Any other is *building*: writers keep it
 * right for the elements that it has, and enter those that they add, while steps in commits of their own
 * enter the rest. The index stores how far those have come, so anyone can go on after a kill.
 */
#ifndef DB_OBJECTS_BUILDS_H
#define DB_OBJECTS_BUILDS_H

#include "db/objects/index.h"

enum {
    BUILD_AT_ONCE = 2000, /* elements */
    BUILD_STEP = 500      /* elements, or fewer if they have many entries */
};

/* Fills an index that has just been made, or begins to. Raises if it can see that the index cannot be built.
 */
void build_begin(struct transaction *transaction, struct index *index);

/* Takes an index off the list of those that are building. The caller stores it. */
void build_end(struct transaction *transaction, struct index *index);

/* For one who needs the index now: enters the rest in this transaction, or raises if they would not fit. */
void build_finish_here(struct transaction *transaction, struct index *index);

/*
 * Takes one step of at most that many elements for some index, and says whether there was any. An index that
 * cannot be built is dropped, and *failure then says why, until the transaction ends.
 */
bool builds_step(struct transaction *transaction, size_t elements, const char **failure);

/* For gem_guard: takes the errors that stored data or a declaration causes, which trying again would not
 * mend. */
gem_handling take_faults_of_data(const gem_exception *exception, void *data);

/* Does work that is small enough for one commit. It returns whether there is more, and sets *failure to stop.
 */
typedef bool small_step(void *data, size_t elements, const char **failure);

/* The small_step of a build that nobody waits for. It logs an index that cannot be built, and goes on to the
 * next. */
small_step builds_step_and_log;

/* In a session of its own, commits steps until there is no more. Returns NULL, or a failure for the caller to
 * free. */
char *run_in_small_commits(small_step *step, void *data);

/* A gem sets this, to be told when one of its requests begins to build an index, or meets one that is
 * building. */
extern void (*builds_wanted)(void);

/* Where a building index keeps the subkey of the next element to enter. */
static inline struct key build_position_key(uint64_t index)
{
    return length_key(index);
}

#endif
