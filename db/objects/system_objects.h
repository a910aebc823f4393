/* The objects that gempool keeps for an application, such as its task queue. They are not under the root. */
#ifndef DB_OBJECTS_PARTS_H
#define DB_OBJECTS_PARTS_H

#include <gempool/value.h>

/* A dict from each application's name to a dict of its system objects. */
gem_object *all_system_objects(void);

/* The application's object of that name. If there is none, the result of make, which is stored; or NULL. */
gem_object *system_object(const char *application, const char *name, gem_object *(*make)(void));

#endif
