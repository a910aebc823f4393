/*
 * Under ID_MIGRATIONS, the application's name, a NUL and the migration's name hold the time it finished, or
 * until then a reference to its progress. That record is in the migration's own commit, so of two gems that
 * race, one conflicts and then skips it.
 */
#include "fcgi-worker/migrations/records.h"

#include <gempool/object.h>

#include "db/core/clock.h"
#include "db/transaction/records.h"

static const char *running;

const char *gem_migration_name(void)
{
    if (running == NULL)
        gem_raise(GEM_USAGE_ERROR, "no migration is running");
    return running;
}

static struct key key_for(const gem_app *app, size_t index, struct held_key *room)
{
    const char *application = app->launch->application;
    const char *name = app->migrations[index].name;

    key_hold(room, (struct key){ID_MIGRATIONS, (const uint8_t *)application, strlen(application) + 1});
    return key_extend(room, (struct slice){(const uint8_t *)name, strlen(name)});
}

gem_value migration_state(const gem_app *app, size_t index)
{
    struct held_key room;
    const struct record *record =
        records_get(transaction_current(), key_for(app, index, &room), READ_ASSERTED);

    return record != NULL ? read_value(&(struct reader){record->bytes, record->size, false}) : gem_nil();
}

size_t migration_first_pending(const gem_app *app, size_t index)
{
    while (index < app->migration_count && migration_state(app, index).type == GEM_INT)
        index++;
    return index;
}

int64_t migration_time_after(int64_t earlier)
{
    int64_t now = clock_wall_ms();

    return now > earlier ? now : earlier + 1;
}

bool migration_run(const gem_app *app, size_t index)
{
    const struct migration *migration = &app->migrations[index];
    struct transaction *transaction = transaction_current();
    gem_value state = migration_state(app, index);
    struct held_key room;
    bool complete = true;

    running = migration->name;
    if (migration->migrate != NULL) {
        migration->migrate(gem_root());
    } else {
        state = state.type == GEM_REFERENCE ? state : gem_reference(gem_new_object("MigrationProgress"));
        complete = migration->step(gem_root(), state.object);
    }
    gem_use(transaction->session);
    state = complete ? gem_int(migration_time_after(index > 0 ? migration_state(app, index - 1).integer : 0))
                     : state;
    records_put_values(transaction, key_for(app, index, &room), &state, 1);
    return complete;
}

const char *migration_former_name(const gem_app *app, size_t index)
{
    size_t prefix = strlen(app->launch->application) + 1;
    int64_t from = index > 0 ? migration_state(app, index - 1).integer : INT64_MIN;
    size_t next = index;
    struct held_key start;
    struct held_key end;
    struct held_key found;

    while (next < app->migration_count && migration_state(app, next).type != GEM_INT)
        next++;

    int64_t to = next < app->migration_count ? migration_state(app, next).integer : INT64_MAX;
    struct range rest =
        range_of_prefix(&end, (struct key){ID_MIGRATIONS, (const uint8_t *)app->launch->application, prefix});
    for (const struct record *record;
         (record = records_seek(transaction_current(), rest, false, &found, READ_UNCHECKED)) != NULL;
         rest.from = key_hold_next(&start, found.key)) {
        gem_value state = read_value(&(struct reader){record->bytes, record->size, false});
        const char *name = gem_format("%.*s", (int)(found.key.size - prefix), found.bytes + prefix);
        if (state.type == GEM_INT && from <= state.integer && state.integer <= to &&
            app_find_migration(app, name) == NULL)
            return name;
    }
    return NULL;
}

void migration_forget_running(void)
{
    running = NULL;
}
