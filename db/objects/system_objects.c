/* Finds and makes an application's parts. Two transactions that both make one conflict. */
#include "db/objects/system_objects.h"

#include <gempool/object.h>

#include "db/core/value.h"
#include "db/wire/key.h"

gem_object *all_parts(void)
{
    return handle_of(ID_APPLICATIONS);
}

static gem_object *member(gem_object *dict, const char *name, gem_object *(*make)(void))
{
    gem_object *found = gem_get_object(dict, name);

    if (found == NULL && make != NULL) {
        found = make();
        gem_set(dict, name, found);
    }
    return found;
}

gem_object *application_part(const char *application, const char *name, gem_object *(*make)(void))
{
    gem_object *parts = member(all_parts(), application, make != NULL ? gem_new_dict : NULL);

    return parts != NULL ? member(parts, name, make) : NULL;
}
