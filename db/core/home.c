/* Finds the home and opens its sockets. */
#include "db/core/home.h"

#include <errno.h>
#include <fcntl.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <sys/un.h>
#include <unistd.h>

#include "db/core/log.h"

#define PATH_LIMIT (sizeof(((struct sockaddr_un *)NULL)->sun_path) - sizeof "/" HOME_SUPERVISOR_SOCKET)

static bool is_set(const char *text)
{
    return text != NULL && text[0] != '\0';
}

static char *choose(TALLOC_CTX *owner, const char *given)
{
    const char *named = given != NULL ? given : getenv("GEMPOOL_HOME");
    const char *state = getenv("XDG_STATE_HOME");
    const char *user = getenv("HOME");

    if (is_set(named))
        return must(talloc_strdup(owner, named));
    /* An empty name is usually an unset shell variable, and must not fall through to the default home. */
    if (given != NULL)
        return NULL;
    if (is_set(state) && state[0] == '/')
        return must(talloc_asprintf(owner, "%s/gempool", state));
    return is_set(user) ? must(talloc_asprintf(owner, "%s/.local/state/gempool", user)) : NULL;
}

char *home_locate(TALLOC_CTX *owner, const char *given, char **error)
{
    char *path = choose(owner, given);

    if (path == NULL) {
        *error = must(talloc_strdup(owner, "no home is named: give --home a folder, or set GEMPOOL_HOME"));
        return NULL;
    }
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
    if (size > PATH_LIMIT) {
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
