/* Refuses code that has renamed a migration, is older than the data, or belongs to other data. */
#include "fcgi-worker/migrations/admission.h"

#include "db/core/log.h"
#include "fcgi-worker/migrations/records.h"
#include "fcgi-worker/migrations/tenancy.h"

/* The line that declares an empty migration, in the application's language. */
static const char *empty_migration(const struct launch *launch, const char *name)
{
    const char *extension = strrchr(launch->source, '.');

    return extension != NULL && strcmp(extension, ".lua") == 0
               ? gem_format("gem.migration(\"%s\", function() end)", name)
               : gem_format("gem_migration(app, \"%s\", do_nothing)", name);
}

char *admission_objection(TALLOC_CTX *owner, const gem_app *app, size_t pending, struct fence fence)
{
    const struct launch *launch = app->launch;
    bool is_new = pending < app->migration_count && migration_state(app, pending).type == GEM_NIL;
    const char *former = is_new ? migration_former_name(app, pending) : NULL;

    if (former != NULL)
        return must(talloc_asprintf(
            owner,
            "the migration \"%s\" stands where \"%s\" did, and under a new name a migration would run again. "
            "Give it its old name; or, if it is a new one, add this empty one before it: %s",
            app->migrations[pending].name, former, empty_migration(launch, former)));
    if (!fence_admits(fence))
        return must(talloc_asprintf(
            owner,
            "this code is older than the data, which has had the migration \"%s\". Put that migration back, "
            "or deploy code that has it. To roll back or drop it on purpose, leaving the data as it now is, "
            "add this empty one after the others: %s",
            fence.required, empty_migration(launch, fence.required)));
    return fence.stored ? NULL : tenancy_objection(owner, launch);
}
