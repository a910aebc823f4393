/* Finds the applications that a repository knows of: those with a fence, a migration or system objects. */
#include "fcgi-worker/migrations/tenancy.h"

#include <gempool/cursor.h>
#include <gempool/object.h>

#include "db/core/log.h"
#include "db/objects/system_objects.h"
#include "db/transaction/records.h"

struct tenants {
    TALLOC_CTX *owner;
    const char *newcomer;
    bool knows_newcomer;
    const char *other;
};

static void note(struct tenants *tenants, const char *name, size_t size)
{
    if (size == strlen(tenants->newcomer) && memcmp(name, tenants->newcomer, size) == 0)
        tenants->knows_newcomer = true;
    else if (size > 0 && tenants->other == NULL)
        tenants->other = must(talloc_strndup(tenants->owner, name, size));
}

static void note_migrations(struct tenants *tenants)
{
    struct range rest = range_of_object(ID_MIGRATIONS);
    struct held_key found;
    struct held_key next;

    while (records_seek(transaction_current(), rest, false, &found, READ_ASSERTED) != NULL) {
        note(tenants, (const char *)found.bytes, strnlen((const char *)found.bytes, found.key.size));
        rest.from = key_hold_next(&next, found.key);
    }
}

char *tenancy_objection(TALLOC_CTX *owner, const struct launch *launch)
{
    struct tenants tenants = {.owner = gem_context(), .newcomer = launch->application};

    if (launch->guest || launch_switch(launch, "share-home"))
        return NULL;
    note_migrations(&tenants);
    for (gem_cursor *each = gem_scan(all_system_objects()); gem_next(each);) {
        gem_value name = gem_cursor_key(each);
        note(&tenants, name.string, name.size);
    }
    if (tenants.knows_newcomer || tenants.other == NULL)
        return NULL;
    return must(talloc_asprintf(
        owner,
        "%s holds the data of the application \"%s\", and \"%s\" is new to it. Give it a home of its own, "
        "with --home DIR. Or, if it is the same application under a new name, add --set application=%s. Or, "
        "for the two to share the root, which the new one's migrations will then change, add --set "
        "share-home=yes",
        launch->home, tenants.other, launch->application, tenants.other));
}
