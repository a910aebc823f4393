/* Who decides where a path leads: the owner of each folder and symbolic link along it. */
#ifndef CONTROL_BASE_PATH_OWNER_H
#define CONTROL_BASE_PATH_OWNER_H

#include <talloc.h>

/*
 * The first folder or link, on the way down an absolute path or at its end, that belongs to neither root nor
 * this user. NULL if there is none. What does not exist yet is nobody's.
 */
const char *custody_foreign_step(TALLOC_CTX *owner, const char *path);

#endif
