/*
 * Chooses an account for the workers of root's nginx, and finds it a way around folders that it cannot enter.
 */
#include "control/nginx/workers.h"

#include <grp.h>
#include <limits.h>
#include <pwd.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

#include "control/base/failure.h"
#include "control/base/files.h"
#include "control/base/process.h"
#include "control/base/text.h"
#include "control/config/sockets.h"

/* nginx makes it and gives it to the workers, who remove each file as soon as they have opened it. */
#define SHARED_TEMPORARY "/var/cache/gempool-nginx-%s"

struct worker_account {
    const char *name;
    const char *group;
    uid_t uid;
    gid_t gid;
};

static bool take_account(TALLOC_CTX *owner, const char *name, const char *socket_group,
                         struct worker_account *account)
{
    uid_t uid;
    gid_t gid;
    /* cppcheck-suppress [getpwuidCalled, getpwnamCalled] ; the command has one thread */
    const struct passwd *user = text_to_id(name, &uid) ? getpwuid(uid) : getpwnam(name);

    if (user == NULL || user->pw_uid == 0)
        return false;
    *account = (struct worker_account){text_copy(owner, user->pw_name), NULL, user->pw_uid, user->pw_gid};
    if (socket_group[0] != '\0' && group_find(socket_group, &gid))
        account->gid = gid;

    /* cppcheck-suppress getgrgidCalled ; the command has one thread */
    const struct group *group = getgrgid(account->gid);
    account->group = group != NULL ? text_copy(owner, group->gr_name) : NULL;
    return group != NULL;
}

/* Chooses the first account in the setting web-server-users that exists and is not root. */
static bool choose_account(TALLOC_CTX *owner, const json_t *settings, struct worker_account *account)
{
    const char *admitted = json_text(settings, "web-server-users");
    char *list = text_copy(owner, text_equal(admitted, "*") ? "www-data,nobody" : admitted);

    while (list != NULL) {
        if (take_account(owner, strsep(&list, ","), json_text(settings, "socket-group"), account))
            return true;
    }
    return FAIL("nginx's workers do not run as root, and the setting web-server-users names no other account "
                "that exists: add one, as in --set web-server-users=nobody");
}

static bool may_enter(const struct worker_account *account, const char *folder)
{
    struct stat status;

    return stat(folder, &status) == 0 && (status.st_mode & (status.st_uid == account->uid   ? S_IXUSR
                                                            : status.st_gid == account->gid ? S_IXGRP
                                                                                            : S_IXOTH)) != 0;
}

/* The innermost folder on a path that the account cannot enter, or NULL. */
static const char *find_closed(TALLOC_CTX *owner, const struct worker_account *account, const char *folder)
{
    char *path = text_copy(owner, folder);

    for (char *slash; (slash = strrchr(path, '/')) != NULL; *slash = '\0') {
        if (access(path, F_OK) == 0 && !may_enter(account, path))
            return path;
    }
    return NULL;
}

static const char *real_path(TALLOC_CTX *owner, const char *path)
{
    char real[PATH_MAX];

    return text_copy(owner, realpath(path, real) != NULL ? real : path);
}

/* A path may lead through one closed folder, and by a symbolic link into another. */
static const char *find_obstacle(TALLOC_CTX *owner, const struct worker_account *account, const char *folder)
{
    const char *closed = find_closed(owner, account, real_path(owner, folder));

    return closed != NULL ? closed : find_closed(owner, account, folder);
}

static bool cannot_reach(const struct worker_account *account, const char *what, const char *closed)
{
    return FAIL("nginx's workers run as %s, never as root, and cannot reach %s, since %s is closed to them: "
                "run `chmod o+x` on that, or use another folder",
                account->name, what, closed);
}

/*
 * Lets the workers reach static files below a folder that they cannot enter, such as a project in /root.
 * nginx inherits a descriptor of the first folder below the closed ones, and uses /proc/self/fd. That is
 * preferred to a descriptor of the static folder itself, which a build may remove and make again.
 */
static bool reach_static(TALLOC_CTX *owner, const struct worker_account *account,
                         const struct nginx_plan *plan, struct nginx_workers *workers)
{
    const char *obstacle = find_obstacle(owner, account, workers->static_folder);

    if (obstacle == NULL)
        return true;

    const char *real = real_path(owner, workers->static_folder);
    const char *closed = find_closed(owner, account, real);
    if (closed == NULL) {
        workers->static_folder = real;
        return true;
    }
    if (plan->inherited == NULL || text_equal(closed, real))
        return cannot_reach(account, "the static files", closed);

    const char *rest = strchrnul(real + strlen(closed) + 1, '/');
    *plan->inherited = folder_open(owner, text_format(owner, "%.*s", (int)(rest - real), real));
    workers->static_folder = text_format(owner, "/proc/self/fd/%d%s", FIRST_PASSED_FD, rest);
    return *plan->inherited >= 0;
}

bool nginx_workers_plan(TALLOC_CTX *owner, const struct server *server, const struct nginx_plan *plan,
                        struct nginx_workers *workers)
{
    const char *sockets = sockets_folder(json_text(server->settings, "bind"));
    struct worker_account account;

    *workers = (struct nginx_workers){
        "# If root is to start it, have root make it: it then names a user here.",
        text_format(owner, "%s/body", plan->folder), json_text(server->settings, "static")};
    if (geteuid() != 0)
        return true;
    if (!choose_account(owner, server->settings, &account))
        return false;
    workers->user_line = text_format(owner, "user %s %s;", account.name, account.group);
    if (find_obstacle(owner, &account, plan->folder) != NULL)
        workers->temporary = text_format(owner, SHARED_TEMPORARY, account.name);

    const char *closed = sockets != NULL ? find_obstacle(owner, &account, sockets) : NULL;
    return closed == NULL ? reach_static(owner, &account, plan, workers)
                          : cannot_reach(&account, "the gems' sockets", closed);
}
