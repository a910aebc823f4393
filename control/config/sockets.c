/* Names, binds and guards the gems' unix sockets. */
#include "control/config/sockets.h"

#include <errno.h>
#include <grp.h>
#include <stdlib.h>
#include <string.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <sys/un.h>
#include <unistd.h>

#include "control/base/failure.h"
#include "control/base/files.h"
#include "control/base/path_owner.h"
#include "control/base/text.h"
#include "control/config/settings.h"

#define PATH_LIMIT (sizeof(((struct sockaddr_un *)NULL)->sun_path) - 1)

const char *sockets_folder(const char *bind)
{
    return bind != NULL && text_starts(bind, BIND_UNIX) ? bind + strlen(BIND_UNIX) : NULL;
}

char *socket_path(TALLOC_CTX *owner, const struct server *server, const char *port)
{
    const char *folder = sockets_folder(json_text(server->settings, "bind"));

    return folder != NULL ? text_format(owner, "%s/%s-%s.sock", folder, server->name, port) : NULL;
}

bool group_find(const char *name, gid_t *group)
{
    /* cppcheck-suppress getgrnamCalled ; the command has one thread */
    const struct group *entry = getgrnam(name);

    if (entry != NULL)
        *group = entry->gr_gid;
    return entry != NULL || text_to_id(name, group) || FAIL("there is no group called %s", name);
}

bool sockets_check(struct server *server)
{
    for (char **port = server->gems; server->has_ports && *port != NULL; port++) {
        const char *path = socket_path(server, server, *port);
        if (path != NULL && strlen(path) > PATH_LIMIT)
            return FAIL("%s: the path %s is too long for a socket (%zu bytes, at most %zu)",
                        server->conf->path, path, strlen(path), PATH_LIMIT);
    }
    return true;
}

bool socket_is_ours(const char *path)
{
    struct stat status;

    return lstat(path, &status) == 0 && S_ISSOCK(status.st_mode) && status.st_uid == geteuid();
}

bool socket_permit(const struct server *server, const char *path)
{
    const char *name = json_text(server->settings, "socket-group");
    gid_t group = (gid_t)-1;

    if (name[0] != '\0' && !group_find(name, &group))
        return false;
    if (lchown(path, (uid_t)-1, group) != 0)
        return FAIL("cannot give %s to the group %s: %s. Either join that group, or give it the folder, "
                    "with mode 2750",
                    path, name, strerror(errno));
    return chmod(path, name[0] != '\0' ? 0660 : 0666) == 0 ||
           FAIL("cannot set the mode of %s: %s", path, strerror(errno));
}

static bool others_can_write(const struct stat *folder)
{
    return (folder->st_mode & S_ISVTX) == 0 &&
           ((folder->st_mode & S_IWOTH) != 0 ||
            ((folder->st_mode & S_IWGRP) != 0 && folder->st_gid != getegid()));
}

/* Whoever can change the folder can put a socket of their own in a gem's place, and so get its requests. */
static bool prepare_folder(TALLOC_CTX *owner, const char *folder)
{
    struct stat status;
    mode_t mask = umask(022);
    bool made = folder_make(folder, 0755);

    umask(mask);
    if (!made)
        return false;

    const char *foreign = path_find_foreign_part(owner, folder);
    if (foreign != NULL)
        return FAIL("another user could replace the sockets, since %s is theirs: choose a folder of your own",
                    foreign);
    if (stat(folder, &status) != 0 || others_can_write(&status))
        return FAIL("another user could replace the sockets in %s: run `chmod go-w` on it", folder);
    return true;
}

/* Returns 0, or an errno. A live socket is left for bind() to refuse. */
static int clear_leftover(const struct sockaddr_un *address)
{
    struct stat status;

    if (lstat(address->sun_path, &status) != 0)
        return 0;
    if (!S_ISSOCK(status.st_mode))
        return EEXIST;

    int probe = socket(AF_UNIX, SOCK_STREAM | SOCK_NONBLOCK | SOCK_CLOEXEC, 0);
    if (probe < 0)
        return errno;
    bool dead =
        connect(probe, (const struct sockaddr *)address, sizeof *address) != 0 && errno == ECONNREFUSED;
    close(probe);
    return dead && unlink(address->sun_path) != 0 ? errno : 0;
}

/* Nobody can connect before listen(), and by then the access is set. Returns 0, or an errno. */
static int bind_and_listen(const struct server *server, int fd, const char *path)
{
    struct sockaddr_un address = {.sun_family = AF_UNIX};

    snprintf(address.sun_path, sizeof address.sun_path, "%s", path);
    int reason = clear_leftover(&address);
    if (reason == 0 && bind(fd, (struct sockaddr *)&address, sizeof address) != 0)
        reason = errno;
    if (reason == 0 && !socket_permit(server, path)) {
        unlink(path);
        return EPERM;
    }
    if (reason == 0 && listen(fd, SOMAXCONN) != 0)
        reason = errno;
    if (reason != 0)
        failure_set("cannot listen on %s: %s", path, strerror(reason));
    return reason;
}

int socket_open(const struct server *server, const char *port)
{
    const char *folder = sockets_folder(json_text(server->settings, "bind"));
    char *path = socket_path(NULL, server, port);
    int fd = socket(AF_UNIX, SOCK_STREAM | SOCK_NONBLOCK | SOCK_CLOEXEC, 0);
    int reason = EINVAL;

    if (fd < 0)
        failure_set("cannot listen on %s: %s", path, strerror(errno));
    else if (prepare_folder(path, folder))
        reason = bind_and_listen(server, fd, path);
    talloc_free(path);
    if (reason == 0)
        return fd;
    if (fd >= 0)
        close(fd);
    errno = reason;
    return -1;
}
