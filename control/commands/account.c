/*
 * Drops root's privileges. Whoever owns a home can write its settings, and so can run any code as the user
 * who starts it. Root therefore obeys the setting user only in a home that root owns. In any other, it
 * becomes the home's owner.
 */
#include "control/commands/account.h"

#include <dirent.h>
#include <errno.h>
#include <fcntl.h>
#include <fts.h>
#include <grp.h>
#include <libgen.h>
#include <pwd.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <sys/wait.h>
#include <unistd.h>

#include "control/base/failure.h"
#include "control/base/files.h"
#include "control/base/path_owner.h"
#include "control/base/process.h"
#include "control/base/text.h"
#include "control/commands/commands.h"
#include "control/config/settings.h"
#include "control/monitor/commands.h"
#include "control/supervisor/pidfile.h"
#include "db/core/log.h"

struct account {
    uid_t uid;
    gid_t gid;
    const char *name;
    const char *folder; /* NULL for a bare number, which has no groups either */
};

static struct account account_of(TALLOC_CTX *owner, uid_t uid)
{
    /* cppcheck-suppress getpwuidCalled ; the command has one thread */
    const struct passwd *entry = getpwuid(uid);

    if (entry == NULL)
        return (struct account){uid, uid, text_format(owner, "%u", uid), NULL};
    return (struct account){uid, entry->pw_gid, text_copy(owner, entry->pw_name),
                            text_copy(owner, entry->pw_dir)};
}

static bool account_find(TALLOC_CTX *owner, const char *name, struct account *account)
{
    /* cppcheck-suppress getpwnamCalled ; the command has one thread */
    const struct passwd *entry = getpwnam(name);
    uid_t uid = entry != NULL ? entry->pw_uid : 0;

    if (entry == NULL && !text_to_id(name, &uid))
        return FAIL("the setting user names %s, and there is no such user", name);
    *account = account_of(owner, uid);
    return true;
}

/* Changes user. A failure ends the process, which might otherwise go on with some of root's rights. */
static void become(struct account account)
{
    if ((account.folder != NULL ? initgroups(account.name, account.gid) : setgroups(0, NULL)) != 0 ||
        setresgid(account.gid, account.gid, account.gid) != 0 ||
        setresuid(account.uid, account.uid, account.uid) != 0)
        log_fatal("cannot become the user %s: %s", account.name, strerror(errno));
    if (setuid(0) == 0)
        log_fatal("the user %s could become root again", account.name);
    setenv("HOME", account.folder != NULL ? account.folder : "/", 1);
    setenv("USER", account.name, 1);
    setenv("LOGNAME", account.name, 1);
}

static int is_foreign(const struct dirent *entry)
{
    static const char *const known[] = {".", "..", "servers", "run", "log", "data", "lost+found"};

    for (size_t i = 0; i < COUNT_OF(known); i++) {
        if (text_equal(entry->d_name, known[i]))
            return false;
    }
    return !text_starts(entry->d_name, "stone.conf") && !text_starts(entry->d_name, "cluster");
}

/* Refuses a folder that holds more than a home, so that a mistake such as --home /root changes no owner. */
static bool check_only_home(const char *home, const char *user)
{
    struct dirent **foreign = NULL;
    int count = scandir(home, &foreign, is_foreign, alphasort);

    if (count > 0)
        failure_set("%s also holds %s, so gempool will not give it to %s: if all that is in it may be "
                    "theirs, run `chown -R %s: %s`",
                    home, foreign[0]->d_name, user, user, home);
    for (int i = 0; i < count; i++)
        free(foreign[i]);
    free(foreign);
    return count <= 0;
}

static bool check_reach(struct account account, const char *path)
{
    int status = 1;
    pid_t pid = fork();

    if (pid == 0) {
        become(account);
        _exit(access(path, X_OK) == 0 ? EXIT_SUCCESS : EXIT_FAILURE);
    }
    if (pid > 0)
        waitpid(pid, &status, 0);
    return status == 0 || FAIL("the setting user is %s, who cannot reach %s", account.name, path);
}

/* Root's umask must not shut the user out of the folders above a new home. */
static bool prepare_parent(TALLOC_CTX *owner, const char *home, struct account account)
{
    const char *parent = text_format(owner, "%.*s", (int)(path_base(home) - home), home);
    mode_t mask = umask(022);
    bool made = folder_make(parent, 0755);

    umask(mask);
    return made && check_reach(account, parent);
}

/*
 * Changes the owner of the whole home, following no symbolic link inside it. Each folder is changed after its
 * contents, and the home (mode 0700) last, so the new owner can alter nothing while this runs.
 */
static bool give_tree(char *home, struct account account)
{
    char *const roots[] = {home, NULL};
    /* cppcheck-suppress nullPointer ; fts_open takes NULL for no ordering */
    FTS *walk = must(fts_open(roots, FTS_PHYSICAL | FTS_COMFOLLOW | FTS_NOCHDIR, NULL));
    bool given = chmod(home, 0700) == 0 || FAIL("cannot set the mode of %s: %s", home, strerror(errno));

    for (const FTSENT *entry; given && (entry = fts_read(walk)) != NULL;) {
        int follow = entry->fts_level == FTS_ROOTLEVEL ? 0 : AT_SYMLINK_NOFOLLOW;
        if (entry->fts_info != FTS_D &&
            fchownat(AT_FDCWD, entry->fts_path, account.uid, account.gid, follow) != 0)
            given = FAIL("cannot give %s to %s: %s", entry->fts_path, account.name, strerror(errno));
    }
    fts_close(walk);
    return given;
}

static bool give_home(TALLOC_CTX *owner, const char *home, struct account account)
{
    if (pidfile_read(owner, home, "supervisor") != NULL)
        return FAIL("%s is running as root, and the setting user is %s: first `gempool stop`", home,
                    account.name);
    return check_only_home(home, account.name) && check_reach(account, process_self()) &&
           prepare_parent(owner, home, account) && home_create(home) &&
           give_tree(text_copy(owner, home), account);
}

/*
 * Checks that this user may use the home. It tests run/, which is always private: the home itself may have
 * been made by hand, and be open to all.
 */
static bool check_access(TALLOC_CTX *owner, const char *home)
{
    struct stat status;

    if (access(text_format(owner, "%s/run", home), X_OK) == 0 || errno != EACCES)
        return true;
    const char *user = account_of(owner, geteuid()).name;
    if (stat(home, &status) == 0 && status.st_uid != geteuid())
        return FAIL("%s belongs to %s, and %s may not open it", home, account_of(owner, status.st_uid).name,
                    user);
    return FAIL("the user %s may not open %s/run: see to the owners and modes of it and the folders above",
                user, home);
}

/* Takes each --set user=NAME out of the options. *user stays NULL if there is none. */
static bool take_option(struct invocation *invocation, const char **user)
{
    json_t *given = json_object_get(invocation->options, "set");

    for (size_t i = json_array_size(given); i-- > 0;) {
        char *value = text_copy(invocation, json_string_value(json_array_get(given, i)));
        const char *key = conf_key(invocation, strsep(&value, "="));
        if (value == NULL || !text_equal(key, "user"))
            continue;
        value = text_trim(value);
        if (*user != NULL && !text_equal(*user, value))
            return FAIL("user is given two different values");
        *user = value;
        json_array_remove(given, i);
    }
    return true;
}

static bool heed_setting(struct invocation *invocation)
{
    const char *home = invocation->home;
    struct conf *conf = conf_read(invocation, text_format(invocation, "%s/stone.conf", home));
    const char *typed = NULL;
    struct account account;

    if (!take_option(invocation, &typed))
        return false;
    if (conf != NULL && typed != NULL)
        conf_set(conf, "user", typed);
    /* A fault in stone.conf is reported when the stone starts, so other commands can go on. */
    const json_t *settings = conf != NULL ? settings_read(invocation, conf, SCOPE_STONE) : NULL;
    if (settings == NULL)
        return typed == NULL;

    const char *name = json_text(settings, "user");
    if (name[0] == '\0')
        account = account_of(invocation, geteuid());
    else if (!account_find(invocation, name, &account))
        return false;
    if (account.uid != geteuid()) {
        if (geteuid() != 0)
            return FAIL("the setting user is %s, but this runs as %s: to change a home's user, stop it, and "
                        "as root run `chown -R %s: %s`",
                        name, account_of(invocation, geteuid()).name, name, home);
        if (!give_home(invocation, home, account))
            return false;
        become(account);
    }
    return check_access(invocation, home) && (typed == NULL || (home_create(home) && conf_write(conf)));
}

/* The owner of the home or, if it does not exist yet, of the nearest folder above it. */
static uid_t owner_of(TALLOC_CTX *owner, const char *home)
{
    struct stat status;

    for (char *path = text_copy(owner, home); strlen(path) > 1; path = dirname(path)) {
        if (stat(path, &status) == 0)
            return status.st_uid;
    }
    return 0;
}

/* Root stays root only where no other user could put settings of their own in the home's place. */
static bool leave_root(TALLOC_CTX *owner, const char *home)
{
    uid_t uid = owner_of(owner, home);

    if (uid != 0) {
        become(account_of(owner, uid));
        return true;
    }

    const char *step = path_find_foreign_part(owner, home);
    return step == NULL ||
           FAIL("root will not use the home %s, since %s belongs to another user, who could make it lead "
                "elsewhere: move the home, or give it to that user with `chown -R`",
                home, step);
}

bool account_assume(struct invocation *invocation, const struct command_entry *entry)
{
    const char *home = invocation->home;

    if ((geteuid() == 0 && !leave_root(invocation, home)) || !check_access(invocation, home))
        return false;
    /*
     * If the setting user has changed under running processes, they must still work, show in status, and be
     * stopped.
     */
    return heed_setting(invocation) || entry->run == command_stop || entry->run == command_status ||
           (entry->plumbing && pidfile_read(invocation, home, "supervisor") != NULL);
}
