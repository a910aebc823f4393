/* Spawns the gempool command and collects what it says. */
#include "db/session/command.h"

#include <errno.h>
#include <fcntl.h>
#include <signal.h>
#include <spawn.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/wait.h>
#include <unistd.h>

#include "db/core/buffer.h"
#include "db/core/log.h"

enum {
    COMPLAINT_LIMIT = 2048,
    OUTPUT_LIMIT = 32 << 20
};

const char *command_path(void)
{
    const char *named = getenv("GEMPOOL_COMMAND");

    if (named != NULL && named[0] != '\0')
        return named;
    return access(BINDIR "/gempool", X_OK) == 0 ? BINDIR "/gempool" : "gempool";
}

/* Returns 0 or an errno. */
static int spawn(const char *const *arguments, int output, int errors, pid_t *pid)
{
    posix_spawn_file_actions_t actions;
    posix_spawnattr_t attributes;
    sigset_t signals;

    posix_spawn_file_actions_init(&actions);
    posix_spawn_file_actions_adddup2(&actions, output, STDOUT_FILENO);
    posix_spawn_file_actions_adddup2(&actions, errors, STDERR_FILENO);
    posix_spawn_file_actions_addopen(&actions, STDIN_FILENO, "/dev/null", O_RDONLY, 0);
    posix_spawn_file_actions_addclosefrom_np(&actions, STDERR_FILENO + 1);
    posix_spawnattr_init(&attributes);
    sigemptyset(&signals);
    posix_spawnattr_setsigmask(&attributes, &signals);
    sigfillset(&signals);
    posix_spawnattr_setsigdefault(&attributes, &signals);
    posix_spawnattr_setflags(&attributes, POSIX_SPAWN_SETSIGMASK | POSIX_SPAWN_SETSIGDEF);

    int status = posix_spawnp(pid, arguments[0], &actions, &attributes, (char *const *)arguments, environ);
    posix_spawnattr_destroy(&attributes);
    posix_spawn_file_actions_destroy(&actions);
    return status;
}

static char *complaint_in(TALLOC_CTX *owner, int output)
{
    char text[COMPLAINT_LIMIT];
    ssize_t size = pread(output, text, sizeof text, 0);

    while (size > 0 && text[size - 1] == '\n')
        size--;
    return must(size > 0 ? talloc_strndup(owner, text, (size_t)size)
                         : talloc_strdup(owner, "the gempool command failed without a word"));
}

/* If output is -1, it is part of the complaint. */
static bool run(TALLOC_CTX *owner, const char *home, const char *const *words, int output, char **error)
{
    const char *const first[] = {command_path(), "--home", home};
    struct buffer list = {.owner = owner};
    int errors = memfd_create("gempool-command", MFD_CLOEXEC);
    int status = 0;
    pid_t pid = 0;

    buffer_add(&list, first, sizeof first);
    do {
        buffer_add(&list, words, sizeof *words);
    } while (*words++ != NULL);

    const char *const *arguments = (const char *const *)list.data;
    int failure = errors < 0 ? errno : spawn(arguments, output >= 0 ? output : errors, errors, &pid);
    if (failure != 0) {
        *error = must(talloc_asprintf(owner, "cannot run %s: %s", arguments[0], strerror(failure)));
    } else {
        /* In a program that reaps its own children the status is lost, and what follows shows how it went. */
        while (waitpid(pid, &status, 0) < 0 && errno == EINTR) {
        }
        if (status != 0)
            *error = complaint_in(owner, errors);
    }
    if (errors >= 0)
        close(errors);
    talloc_free(list.data);
    return failure == 0 && status == 0;
}

bool command_run(TALLOC_CTX *owner, const char *home, const char *const *words, char **error)
{
    return run(owner, home, words, -1, error);
}

char *gempool_private_command_output(TALLOC_CTX *owner, const char *home, const char *const *words,
                                     char **error)
{
    int output = memfd_create("gempool-output", MFD_CLOEXEC);

    *error = NULL;
    if (output < 0) {
        *error = must(talloc_asprintf(owner, "cannot run %s: %s", command_path(), strerror(errno)));
        return must(talloc_strdup(owner, ""));
    }
    run(owner, home, words, output, error);

    off_t size = lseek(output, 0, SEEK_END);
    char *text = size >= 0 && size <= OUTPUT_LIMIT ? must(talloc_zero_size(owner, (size_t)size + 1)) : NULL;
    if (text == NULL || pread(output, text, (size_t)size, 0) != size) {
        *error = must(
            talloc_asprintf(owner, "`gempool %s` printed more than can be shown: run it yourself", words[0]));
        text = must(talloc_strdup(owner, ""));
    }
    close(output);
    return text;
}
