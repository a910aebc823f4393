/* Finds and makes an application's system objects. If two transactions make the same one, they conflict. */
#include "db/objects/system_objects.h"

#include <gempool/object.h>

#include "db/core/value.h"
#include "db/wire/key.h"

gem_object *all_system_objects(void)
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

gem_object *system_object(const char *application, const char *name, gem_object *(*make)(void))
{
    gem_object *objects = member(all_system_objects(), application, make != NULL ? gem_new_dict : NULL);

    return objects != NULL ? member(objects, name, make) : NULL;
}
