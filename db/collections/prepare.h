/*
 * Brings the repository into line with this process's declarations, in steps that each commit:
 *
 *   1. Every record is checked against a declaration that differs. Nothing is written, so a failure leaves no
 * trace.
 *   2. The declarations are stored. From then on every writer goes by them, whichever code it runs.
 *   3. Every record is checked again, as it may have changed since 1, and is given its defaults.
 *   4. The new indexes are built, and those that are no longer wanted are dropped.
 *
 * The repository says how far steps 2 to 4 have come, so any process with the same declarations can go on
 * after a kill. A failure in 3 or 4 brings the earlier declarations back.
 */
#ifndef DB_COLLECTIONS_PREPARE_H
#define DB_COLLECTIONS_PREPARE_H

#include <gempool/collection.h>
#include <talloc.h>

struct preparation;

struct preparation *preparation_new(TALLOC_CTX *owner);

/* A small_step (db/objects/builds.h), whose data is the preparation. It may be run again if its commit fails.
 */
bool preparation_step(void *data, size_t elements, const char **failure);

/* Call it once the last step has committed. */
void preparation_end(const struct preparation *preparation);

/* Takes step 1 alone, in the current transaction. Raises UsageError if it fails. */
void prepare_check(void);

/* Makes or adopts that collection, and those that it refers to, in the current transaction. */
void prepare_in_place(const gem_declaration *own);

#endif
