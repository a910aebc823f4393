/* Finding the parts of a path that another user owns, and so could make lead somewhere else. */
#ifndef CONTROL_BASE_PATH_OWNER_H
#define CONTROL_BASE_PATH_OWNER_H

#include <talloc.h>

/*
 * The first folder or link, on the way down an absolute path or at its end, that belongs to neither root nor
 * this user. NULL if there is none. Parts that do not exist yet are ignored.
 */
const char *path_find_foreign_part(TALLOC_CTX *owner, const char *path);

#endif
