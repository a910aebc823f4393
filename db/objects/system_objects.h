/* The objects that gempool keeps for an application, such as its task queue. They are not under the root. */
#ifndef DB_OBJECTS_PARTS_H
#define DB_OBJECTS_PARTS_H

#include <gempool/value.h>

/* A dict from each application's name to a dict of its parts. */
gem_object *all_parts(void);

/* The application's part of that name. If there is none, the result of make, which is stored; or NULL. */
gem_object *application_part(const char *application, const char *name, gem_object *(*make)(void));

#endif
