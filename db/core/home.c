/* Finds the home, which may be a project's, and opens its sockets. */
#include "db/core/home.h"

#include <errno.h>
#include <fcntl.h>
#include <limits.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <sys/un.h>
#include <unistd.h>

#include "db/core/log.h"

#define PATH_LIMIT (sizeof(((struct sockaddr_un *)NULL)->sun_path) - sizeof "/" HOME_SUPERVISOR_SOCKET)

enum {
    ID_SIZE = sizeof((struct project *)NULL)->id - 1
};

static bool is_set(const char *text)
{
    return text != NULL && text[0] != '\0';
}

char *home_default(TALLOC_CTX *owner)
{
    const char *state = getenv("XDG_STATE_HOME");
    const char *user = getenv("HOME");

    if (state != NULL && state[0] == '/')
        return must(talloc_asprintf(owner, "%s/gempool", state));
    return is_set(user) ? must(talloc_asprintf(owner, "%s/.local/state/gempool", user)) : NULL;
}

bool home_is_named(const char *given)
{
    return given != NULL || is_set(getenv("GEMPOOL_HOME"));
}

bool home_path_fits(const char *path)
{
    return strlen(path) <= PATH_LIMIT;
}

static char *link_target(TALLOC_CTX *owner, const char *link)
{
    char target[PATH_MAX];
    ssize_t size = readlink(link, target, sizeof target);

    return size > 0 ? must(talloc_strndup(owner, target, (size_t)size)) : NULL;
}

/* The id in a folder's marker, or "". */
static const char *marked_id(TALLOC_CTX *owner, const char *folder)
{
    char text[ID_SIZE + 1] = "";
    int fd =
        open(must(talloc_asprintf(owner, "%s/" PROJECT_MARKER, folder)), O_RDONLY | O_CLOEXEC | O_NONBLOCK);
    bool whole = fd >= 0 && read(fd, text, ID_SIZE) == ID_SIZE && strspn(text, "0123456789abcdef") == ID_SIZE;

    if (fd >= 0)
        close(fd);
    return whole ? must(talloc_strdup(owner, text)) : "";
}

/*
 * A hash (FNV-1a) of what a rename keeps and a copy does not, so that the project outlives its marker, which
 * `git clean` removes. Without a time of birth the path has to serve, since inodes are used again.
 */
static void identify(struct project *project)
{
    struct statx status = {0};
    bool born = statx(AT_FDCWD, project->folder, 0, STATX_INO | STATX_BTIME, &status) == 0 &&
                (status.stx_mask & STATX_BTIME) != 0;
    const char *identity =
        must(talloc_asprintf(project, "%llu %lld %u %s", status.stx_ino, born ? status.stx_btime.tv_sec : 0,
                             born ? status.stx_btime.tv_nsec : 0, born ? "" : project->folder));
    uint32_t hash = 2166136261U;

    for (const char *at = identity; *at != '\0'; at++)
        hash = (hash ^ (uint8_t)*at) * 16777619U;
    snprintf(project->id, sizeof project->id, "%08x", hash);
}

/* Whether a folder finds the home with this id: by its marker or, if that was removed, by its identity. */
static bool is_project(TALLOC_CTX *owner, const char *folder, const char *id)
{
    struct project *other = must(talloc_zero(owner, struct project));

    other->folder = folder;
    identify(other);
    return strcmp(marked_id(other, folder), id) == 0 || strcmp(other->id, id) == 0;
}

/* Takes the home with this id, unless there is none or the folder that it was made for still has it. */
static bool take_home(struct project *project, const char *id, const char **rival)
{
    char *home = must(talloc_asprintf(project, "%s/%s", project->homes, id));
    const char *recorded = link_target(project, must(talloc_asprintf(project, "%s" PROJECT_LINK, home)));

    if (recorded == NULL)
        return false;
    if (!same_file(recorded, project->folder) && is_project(project, recorded, id)) {
        *rival = recorded;
        return false;
    }

    const char *shared = link_target(project, home);
    project->home = shared != NULL ? shared : home;
    project->recorded = recorded;
    memmove(project->id, id, sizeof project->id);
    return true;
}

struct project *project_at(TALLOC_CTX *owner, const char *folder)
{
    struct project *project = must(talloc_zero(owner, struct project));
    const char *marked = marked_id(project, folder);
    const char *rival = NULL;

    project->folder = must(talloc_strdup(project, folder));
    project->homes = must(talloc_asprintf(project, "%s-homes", (char *)must(home_default(project))));
    identify(project);
    project->marked = marked[0] != '\0' && take_home(project, marked, &project->original);
    project->id_taken = !project->marked && !take_home(project, project->id, &rival) && rival != NULL;
    return project;
}

struct project *project_here(TALLOC_CTX *owner)
{
    char folder[PATH_MAX];
    bool more = getcwd(folder, sizeof folder) != NULL;

    for (char *slash; more && (slash = strrchr(folder, '/')) != NULL; *slash = '\0') {
        struct project *project = project_at(owner, folder);
        if (project->home != NULL || project->original != NULL)
            return project;
        talloc_free(project);
    }
    return NULL;
}

static char *choose(TALLOC_CTX *owner, const char *given, char **error)
{
    const char *named = given != NULL ? given : getenv("GEMPOOL_HOME");
    /* An empty name is usually an unset shell variable, and must not fall through to the default home. */
    char *fallback = home_is_named(given) ? NULL : home_default(owner);
    const struct project *project = fallback != NULL ? project_here(owner) : NULL;

    if (is_set(named))
        return must(talloc_strdup(owner, named));
    if (project != NULL && project->home != NULL)
        return must(talloc_strdup(owner, project->home));
    if (project != NULL) {
        *error =
            must(talloc_asprintf(owner,
                                 "%s is a copy of the project in %s, and has no home yet: `gempool serve` "
                                 "makes one, or give --home a folder",
                                 project->folder, project->original));
        return NULL;
    }
    if (fallback == NULL)
        *error = must(talloc_strdup(owner, "no home is named: give --home a folder, or set GEMPOOL_HOME"));
    return fallback;
}

char *home_locate(TALLOC_CTX *owner, const char *given, char **error)
{
    char *path = choose(owner, given, error);

    if (path == NULL)
        return NULL;
    if (path[0] != '/') {
        char *current = getcwd(NULL, 0);
        if (current == NULL) {
            *error = must(talloc_asprintf(owner, "cannot find the current folder: %s", strerror(errno)));
            return NULL;
        }
        path = must(talloc_asprintf(owner, "%s/%s", current, path));
        free(current);
    }

    size_t size = strlen(path);
    while (size > 1 && path[size - 1] == '/')
        path[--size] = '\0';
    if (!home_path_fits(path)) {
        *error =
            must(talloc_asprintf(owner,
                                 "the home's path is too long for a socket name (%zu bytes, at most %zu): "
                                 "use a shorter path, or a short symbolic link to %s",
                                 size, PATH_LIMIT, path));
        return NULL;
    }
    return path;
}

static struct sockaddr_un address_of(const char *home, const char *socket_name)
{
    struct sockaddr_un address = {.sun_family = AF_UNIX};

    snprintf(address.sun_path, sizeof address.sun_path, "%s/%s", home, socket_name);
    return address;
}

static int give_up(int fd)
{
    int saved_errno = errno;

    close(fd);
    errno = saved_errno;
    return -1;
}

bool same_file(const char *left, const char *right)
{
    struct stat first;
    struct stat second;

    return stat(left, &first) == 0 && stat(right, &second) == 0 && first.st_dev == second.st_dev &&
           first.st_ino == second.st_ino;
}

int home_connect(const char *home, const char *socket_name)
{
    struct sockaddr_un address = address_of(home, socket_name);
    int fd = socket(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC | SOCK_NONBLOCK, 0);

    if (fd < 0)
        return -1;
    if (connect(fd, (struct sockaddr *)&address, sizeof address) != 0 || fcntl(fd, F_SETFL, 0) != 0)
        return give_up(fd);
    return fd;
}

int home_listen(const char *home, const char *socket_name)
{
    struct sockaddr_un address = address_of(home, socket_name);
    int fd = socket(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC | SOCK_NONBLOCK, 0);

    if (fd < 0)
        return -1;
    unlink(address.sun_path);
    if (bind(fd, (struct sockaddr *)&address, sizeof address) != 0 || listen(fd, SOMAXCONN) != 0)
        return give_up(fd);
    return fd;
}
