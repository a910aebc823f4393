/* Takes and checks an application's declarations of migrations. */
#include <gempool/object.h>

#include "db/core/log.h"
#include "fcgi-worker/app/app.h"

static void declare(gem_app *app, const char *function, struct migration migration)
{
    app_check_declaration(app, function,
                          migration.name != NULL && (migration.migrate != NULL || migration.step != NULL));
    if (migration.name[0] == '\0' || strlen(migration.name) > GEM_KEY_LIMIT)
        gem_raise(GEM_LIMIT_ERROR, "a migration's name must have from 1 to %d bytes", GEM_KEY_LIMIT);
    if (app_find_migration(app, migration.name) != NULL)
        gem_raise(GEM_USAGE_ERROR, "there are two migrations named \"%s\"", migration.name);
    migration.name = must(talloc_strdup(app, migration.name));
    app->migrations = must(talloc_realloc(app, app->migrations, struct migration, app->migration_count + 1));
    app->migrations[app->migration_count++] = migration;
}

void gem_migration(gem_app *app, const char *name, void (*migrate)(gem_object *root))
{
    declare(app, "gem_migration", (struct migration){name, .migrate = migrate});
}

void gem_migration_in_steps(gem_app *app, const char *name, gem_migration_step *step)
{
    declare(app, "gem_migration_in_steps", (struct migration){name, .step = step});
}

void gem_migration_compatible(gem_app *app, const char *name)
{
    app_check_declaration(app, "gem_migration_compatible", name != NULL);

    struct migration *migration = app_find_migration(app, name);
    if (migration == NULL)
        gem_raise(GEM_USAGE_ERROR, "no migration named \"%s\" has been added", name);
    migration->compatible = true;
}
