/*
 * The setting retention. While it is on, each batch stores a mark: the time, and its last commit. History is
 * kept from the first mark on, and marks are deleted as they pass out of the period.
 */
#ifndef DB_STONE_RETENTION_H
#define DB_STONE_RETENTION_H

#include "db/store/repository.h"

struct retention;

/* With a period of 0, it deletes the marks that an earlier stone left. */
struct retention *retention_new(TALLOC_CTX *owner, struct repository *repository, int64_t period_ms);

/* The oldest view that it keeps, or UNPINNED. */
uint64_t retention_oldest(const struct retention *retention);

/* The time to mark a batch with, which never steps back; 0 for no mark. */
int64_t retention_stamp(struct retention *retention);

/* Inside the store's write transaction, on any thread. */
void retention_store_mark(struct store *store, int64_t time_ms, uint64_t commit);

/* The last commit marked by that time, or UNPINNED. */
uint64_t retention_view_at(const struct retention *retention, int64_t time_ms);

/* Deletes a few marks that are out of the period, or of commits before cutoff. True if more is to do. */
bool retention_keep_up(struct retention *retention, uint64_t cutoff);

#endif
