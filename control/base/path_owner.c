/* Follows a path a step at a time, as the kernel does. */
#include "control/base/path_owner.h"

#include <limits.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

#include "control/base/text.h"

enum {
    LINK_LIMIT = 40 /* past which the kernel refuses the path */
};

/*
 * Trusts root, this user and the owner of /. In a user namespace, the real root's files appear to belong to
 * another user, the same one that owns /.
 */
static bool is_trusted(uid_t uid)
{
    struct stat top;

    return uid == 0 || uid == geteuid() || (stat("/", &top) == 0 && uid == top.st_uid);
}

const char *path_find_foreign_part(TALLOC_CTX *owner, const char *path)
{
    char target[PATH_MAX];
    struct stat status;

    for (int at = 0, links = 0; path[at] != '\0' && links <= LINK_LIMIT;) {
        int end = at + 1 + (int)strcspn(path + at + 1, "/");
        const char *step = text_format(owner, "%.*s", end, path);
        if (lstat(step, &status) != 0)
            break;
        if (!is_trusted(status.st_uid))
            return step;

        int size = (int)readlink(step, target, sizeof target);
        if (size > 0) {
            path = text_format(owner, "%.*s%.*s%s", target[0] == '/' ? 0 : at + 1, path, size, target,
                               path + end);
            links++;
        }
        at = size > 0 ? 0 : end;
    }
    return NULL;
}
