/*
 * Runs one migration, and keeps the repository's record of which have run. These use the current transaction,
 * and name a migration by its index in app->migrations.
 */
#ifndef FCGI_WORKER_MIGRATIONS_RECORDS_H
#define FCGI_WORKER_MIGRATIONS_RECORDS_H

#include "fcgi-worker/app/app.h"

/* Nil if it has not begun, a reference to its progress if it has steps left, or the time that it finished. */
gem_value migration_state(const gem_app *app, size_t index);

/* The first from index on that has not finished, or app->migration_count. */
size_t migration_first_pending(const gem_app *app, size_t index);

/* Runs the migration, or its next step, and records that. True if the migration is complete. */
bool migration_run(const gem_app *app, size_t index);

/* Call it when the transaction has ended, however it did. Until then gem_migration_name has an answer. */
void migration_forget_running(void);

/* The time now, or just after earlier if that is later: stored times give the order of migrations. */
int64_t migration_time_after(int64_t earlier);

/*
 * A migration that was done and is no longer declared, and whose place in the order this one has taken; or
 * NULL. Dropping the oldest migrations leaves none such.
 */
const char *migration_former_name(const gem_app *app, size_t index);

#endif
