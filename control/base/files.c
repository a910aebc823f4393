/* Reads, replaces, copies and lists files. */
#include "control/base/files.h"

#include <dirent.h>
#include <errno.h>
#include <fcntl.h>
#include <ftw.h>
#include <limits.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/file.h>
#include <sys/stat.h>
#include <unistd.h>

#include "control/base/failure.h"
#include "control/base/text.h"
#include "db/core/buffer.h"
#include "db/core/log.h"
#include "db/core/value.h"

enum {
    PIECE_SIZE = 65536
};

char *path_absolute(TALLOC_CTX *owner, const char *folder, const char *path)
{
    char current[PATH_MAX];

    if (path[0] == '/')
        return text_copy(owner, path);
    if (folder == NULL && (folder = getcwd(current, sizeof current)) == NULL) {
        failure_set("cannot find the current folder: %s", strerror(errno));
        return NULL;
    }
    while (text_starts(path, "./"))
        path += 2;
    return text_format(owner, "%s/%s", strcmp(folder, "/") == 0 ? "" : folder, path);
}

const char *path_base(const char *path)
{
    const char *slash = strrchr(path, '/');

    return slash != NULL ? slash + 1 : path;
}

char *path_stem(TALLOC_CTX *owner, const char *path)
{
    char *stem = text_format(owner, "%s", path_base(path));
    char *dot = strrchr(stem, '.');

    if (dot != NULL && dot != stem)
        *dot = '\0';
    return stem;
}

int file_open(const char *path)
{
    /* Without O_NONBLOCK, opening a named pipe would hang the supervisor. */
    int fd = open(path, O_RDONLY | O_CLOEXEC | O_NONBLOCK | O_NOCTTY);
    struct stat status;

    if (fd < 0) {
        failure_set("%s", strerror(errno));
        return -1;
    }
    if (fstat(fd, &status) != 0 || !S_ISREG(status.st_mode)) {
        failure_set("it is not a regular file");
        close(fd);
        return -1;
    }
    return fd;
}

char *file_read(TALLOC_CTX *owner, const char *path, size_t limit, size_t *size)
{
    struct buffer bytes = {.owner = owner};
    int fd = file_open(path);
    ssize_t got = 0;

    if (fd < 0)
        return NULL;
    while (bytes.size <= limit && (got = read(fd, buffer_reserve(&bytes, 4096), 4096)) > 0)
        bytes.size += (size_t)got;
    if (got < 0)
        failure_set("%s", strerror(errno));
    else if (got > 0)
        failure_set("it is larger than %zu bytes", limit);
    close(fd);
    if (got != 0) {
        talloc_free(bytes.data);
        return NULL;
    }
    *size = bytes.size;
    buffer_add_byte(&bytes, '\0');
    return (char *)bytes.data;
}

bool file_check_utf8(const char *path, const char *text, size_t size)
{
    int line = utf8_bad_line(text, size);

    return line == 0 || FAIL("%s:%d: this line is not UTF-8: save the file as UTF-8", path, line);
}

static int close_descriptor(int *fd)
{
    close(*fd);
    return 0;
}

int file_open_at(TALLOC_CTX *owner, int folder, const char *name, int flags)
{
    int *fd = must(talloc(owner, int));

    *fd = openat(folder, name, flags | O_CLOEXEC | O_NONBLOCK, 0600);
    if (*fd >= 0)
        talloc_set_destructor(fd, close_descriptor);
    return *fd;
}

int folder_open(TALLOC_CTX *owner, const char *path)
{
    int fd = file_open_at(owner, AT_FDCWD, path, O_RDONLY | O_DIRECTORY);

    if (fd < 0)
        failure_set("cannot open %s: %s", path, strerror(errno));
    return fd;
}

bool file_write(const char *path, const char *text, bool durable)
{
    return file_replace(path, text, durable) || FAIL("cannot write %s: %s", path, strerror(errno));
}

bool file_copy(const char *from, const char *to)
{
    char piece[PIECE_SIZE];
    int source = file_open(from);
    ssize_t got = -1;

    if (source < 0)
        return FAIL("cannot read %s: %s", from, failure());
    int target = open(to, O_WRONLY | O_CREAT | O_EXCL | O_CLOEXEC, 0700);
    while (target >= 0 && (got = read(source, piece, sizeof piece)) > 0 &&
           write_all(target, piece, (size_t)got)) {
    }
    if (got != 0)
        failure_set("cannot copy %s to %s: %s", from, to, strerror(errno));
    close(source);
    if (target >= 0)
        close(target);
    return got == 0;
}

static bool make_one_folder(const char *path, mode_t mode)
{
    struct stat status;

    if (mkdir(path, mode) == 0)
        return true;
    int reason = errno;
    if (stat(path, &status) == 0 && S_ISDIR(status.st_mode))
        return true;
    return FAIL("cannot create the folder %s: %s", path, strerror(reason));
}

bool folder_make(const char *path, mode_t mode)
{
    char *parent = text_format(NULL, "%s", path);
    bool made = true;

    for (char *slash = strchr(parent, '/'); made && slash != NULL; slash = strchr(slash + 1, '/')) {
        *slash = '\0';
        made = slash == parent || make_one_folder(parent, mode);
        *slash = '/';
    }
    talloc_free(parent);
    return made && make_one_folder(path, mode);
}

static int remove_entry(const char *path, const struct stat *status, int type, struct FTW *place)
{
    (void)status, (void)type, (void)place;
    remove(path);
    return 0;
}

void folder_remove(const char *path)
{
    nftw(path, remove_entry, 8, FTW_DEPTH | FTW_PHYS);
}

void *folder_lock(TALLOC_CTX *owner, const char *path)
{
    int fd = open(path, O_RDONLY | O_DIRECTORY | O_CLOEXEC);

    if (fd < 0 || flock(fd, LOCK_EX) != 0) {
        failure_set("cannot lock %s: %s", path, strerror(errno));
        if (fd >= 0)
            close(fd);
        return NULL;
    }
    int *lock = must(talloc(owner, int));
    *lock = fd;
    talloc_set_destructor(lock, close_descriptor);
    return lock;
}

static int compare_names(const void *left, const void *right)
{
    return strverscmp(*(char *const *)left, *(char *const *)right);
}

char **folder_list(TALLOC_CTX *owner, const char *path, const char *suffix)
{
    char **names = must(talloc_zero_array(owner, char *, 1));
    DIR *folder = opendir(path);
    size_t count = 0;

    if (folder == NULL)
        return names;
    /* cppcheck-suppress readdirCalled ; glibc has deprecated readdir_r */
    for (const struct dirent *entry; (entry = readdir(folder)) != NULL;) {
        size_t size = strlen(entry->d_name);
        if (entry->d_name[0] == '.' || size <= strlen(suffix) ||
            strcmp(entry->d_name + size - strlen(suffix), suffix) != 0)
            continue;
        names = must(talloc_realloc(owner, names, char *, count + 2));
        names[count++] = must(talloc_strndup(names, entry->d_name, size - strlen(suffix)));
        names[count] = NULL;
    }
    closedir(folder);
    qsort(names, count, sizeof *names, compare_names);
    return names;
}

/*
 * Removes other users' access to a folder, which one that was made by hand or unpacked may give. The group's
 * access is assumed to be deliberate.
 */
static bool close_to_others(const char *path)
{
    struct stat status;

    return stat(path, &status) != 0 || (status.st_mode & S_IRWXO) == 0 ||
           chmod(path, status.st_mode & ALLPERMS & ~(mode_t)S_IRWXO) == 0 ||
           FAIL("every user can open %s, and that cannot be changed: %s", path, strerror(errno));
}

bool home_create(const char *home)
{
    static const char *const folders[] = {"servers", "run", "log", "data"};
    bool made = true;

    for (size_t i = 0; made && i < COUNT_OF(folders); i++) {
        char *path = text_format(NULL, "%s/%s", home, folders[i]);
        made = folder_make(path, 0700) && close_to_others(path);
        talloc_free(path);
    }
    return made;
}
