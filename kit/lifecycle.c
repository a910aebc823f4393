/*
 * Starts and stops an application under test, with the gempool command. Its home has two servers: "app", with
 * the web gem and the maintenance gem, and "tasks".
 */
#include <errno.h>
#include <fcntl.h>
#include <spawn.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/wait.h>
#include <unistd.h>

#include "db/core/clock.h"
#include "db/core/exception.h"
#include "db/core/log.h"
#include "db/session/command.h"
#include "kit/kit.h"

enum {
    LONGEST_TMPDIR = 60, /* a home holds sockets, whose paths must be short */
    LOG_TAIL = 1 << 20
};

struct change {
    gem_test *test;
    const char *app;
    const char *const *settings;
};

static _Noreturn void raise_errno(const char *what)
{
    gem_raise(GEM_ERROR, "the test kit cannot %s: %s", what, strerror(errno));
}

static void make_home(gem_test *test)
{
    const char *folder = getenv("TMPDIR");
    bool usable = folder != NULL && folder[0] == '/' && strlen(folder) <= LONGEST_TMPDIR;

    test->home = mkdtemp(must(talloc_asprintf(test, "%s/gempool-kit-XXXXXX", usable ? folder : "/tmp")));
    if (test->home == NULL)
        raise_errno("make a temporary folder");
}

/*
 * Starts a process that stops the servers and removes the home when its input ends, which happens however
 * this program ends. It has a session of its own, since test frameworks and Ctrl-C kill whole process groups.
 */
static void start_cleaner(gem_test *test)
{
    static const char script[] = "read -r _; \"$1\" --home \"$2\" stop; test \"$3\" = keep || rm -rf \"$2\"";
    bool keeps = getenv("GEMPOOL_TEST_KEEP") != NULL;
    const char *const arguments[] = {
        "sh", "-c", script, "gempool-cleaner", command_path(), test->home, keeps ? "keep" : "remove", NULL};
    posix_spawn_file_actions_t actions;
    posix_spawnattr_t attributes;
    int ends[2];

    if (socketpair(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0, ends) != 0)
        raise_errno("make a socket");
    test->cleaner_input = ends[0];
    posix_spawn_file_actions_init(&actions);
    posix_spawn_file_actions_adddup2(&actions, ends[1], STDIN_FILENO);
    posix_spawn_file_actions_addopen(&actions, STDOUT_FILENO, "/dev/null", O_WRONLY, 0);
    posix_spawn_file_actions_adddup2(&actions, STDOUT_FILENO, STDERR_FILENO);
    posix_spawn_file_actions_addclosefrom_np(&actions, STDERR_FILENO + 1);
    posix_spawnattr_init(&attributes);
    posix_spawnattr_setflags(&attributes, POSIX_SPAWN_SETSID);

    pid_t pid;
    int failure = posix_spawn(&pid, "/bin/sh", &actions, &attributes, (char *const *)arguments, environ);
    posix_spawnattr_destroy(&attributes);
    posix_spawn_file_actions_destroy(&actions);
    close(ends[1]);
    if ((errno = failure) != 0)
        raise_errno("run /bin/sh");
    test->cleaner = pid;
    if (keeps)
        fprintf(stderr, "keeping %s\n", test->home);
}

/* Reserves a free port with a socket that is bound but does not listen, so the supervisor can bind it too. */
static void reserve_port(gem_test *test)
{
    struct sockaddr *address = (struct sockaddr *)&test->address;
    socklen_t size = sizeof test->address;
    int fd = test->reservation = socket(AF_INET, SOCK_STREAM | SOCK_CLOEXEC, 0);

    test->address = (struct sockaddr_in){.sin_family = AF_INET, .sin_addr.s_addr = htonl(INADDR_LOOPBACK)};
    if (fd < 0 || setsockopt(fd, SOL_SOCKET, SO_REUSEADDR, &(int){1}, sizeof(int)) != 0 ||
        bind(fd, address, size) != 0 || getsockname(fd, address, &size) != 0)
        raise_errno("find a free port");
}

static void run_command(gem_test *test, const char *const *words)
{
    char *error;

    if (!command_run(test, test->home, words, &error))
        gem_raise(GEM_ERROR, "%s", error);
}

static void register_server(const struct change *change, const char *name, const char *gems,
                            const char *maintenance)
{
    size_t count = 0;

    while (change->settings != NULL && change->settings[count] != NULL)
        count++;

    const char *fixed[] = {"register", name, "--set", gems, "--set", maintenance, "--app", change->app};
    size_t used = sizeof fixed / sizeof fixed[0] - (change->app == NULL ? 2 : 0);
    const char **words = must(talloc_zero_array(change->test, const char *, used + 2 * count + 1));

    memcpy(words, fixed, used * sizeof fixed[0]);
    for (size_t i = 0; i < count; i++) {
        words[used++] = "--set";
        words[used++] = change->settings[i];
    }
    run_command(change->test, words);
    talloc_free(words);
}

static void deploy(const struct change *change, const char *verb)
{
    char ports[32];

    snprintf(ports, sizeof ports, "ports=%d", ntohs(change->test->address.sin_port));
    register_server(change, "app", ports, "maintenance=yes");
    register_server(change, "tasks", "resources=all", "maintenance=no");
    run_command(change->test, (const char *const[]){verb, NULL});
}

static void set_up(void *data)
{
    const struct change *change = data;
    gem_test *test = change->test;

    make_home(test);
    start_cleaner(test);
    reserve_port(test);
    if ((test->controls = test_controls_open(test->home, true)) == NULL)
        raise_errno("write in its temporary folder");
    test->controls->now_ms = clock_wall_ms();
    deploy(change, "start");
    test_controls_use(test->controls);
}

gem_test *gem_test_start(const char *app, const char *const *settings)
{
    kit_require(app != NULL, __func__);

    gem_test *test = must(talloc(NULL, gem_test));
    *test = (gem_test){.reservation = -1, .cleaner_input = -1, .log.owner = test};

    const gem_exception *failure = gem_guard(set_up, NULL, &(struct change){test, app, settings});
    if (failure == NULL)
        return test;

    gem_exception cause = *failure;
    gem_test_stop(test);
    gem_raise(GEM_ERROR, "cannot test %s: %s", app, cause.message);
}

void gem_test_restart(gem_test *test, const char *app, const char *const *settings)
{
    kit_require(test != NULL, __func__);
    deploy(&(struct change){test, app, settings}, "restart");
}

void gem_test_stop(gem_test *test)
{
    if (test == NULL)
        return;
    gem_logout(test->session);
    /* shutdown() ends the cleaner's input even if this program has forked, which close() would not. */
    if (test->cleaner_input >= 0) {
        shutdown(test->cleaner_input, SHUT_WR);
        close(test->cleaner_input);
    }
    while (test->cleaner > 0 && waitpid(test->cleaner, NULL, 0) < 0 && errno == EINTR) {
    }
    if (test->cleaner == 0 && test->home != NULL)
        rmdir(test->home);
    if (test->reservation >= 0)
        close(test->reservation);
    test_controls_close(test->controls);
    talloc_free(test);
}

const char *gem_test_home(gem_test *test)
{
    kit_require(test != NULL, __func__);
    return test->home;
}

gem_session *gem_test_look(gem_test *test)
{
    kit_require(test != NULL, __func__);
    test_controls_use(test->controls);
    if (test->session == NULL)
        test->session = gem_login(test->home);
    gem_use(test->session);
    gem_abort_all();
    return test->session;
}

static void add_tail(struct buffer *text, const char *path)
{
    int fd = open(path, O_RDONLY | O_CLOEXEC);

    if (fd < 0)
        return;

    off_t end = lseek(fd, 0, SEEK_END);
    size_t size = end < 0 ? 0 : (size_t)(end < LOG_TAIL ? end : LOG_TAIL);
    ssize_t count = pread(fd, buffer_reserve(text, size), size, end - (off_t)size);
    if (count > 0)
        text->size += (size_t)count;
    close(fd);
}

const char *gem_test_log(gem_test *test)
{
    kit_require(test != NULL, __func__);

    char web[32];
    const char *const gems[] = {web, "app-maintenance", "tasks-all"};

    snprintf(web, sizeof web, "app-%d", ntohs(test->address.sin_port));
    test->log.size = 0;
    for (size_t i = 0; i < sizeof gems / sizeof gems[0]; i++) {
        char *path = must(talloc_asprintf(test, "%s/log/%s.log", test->home, gems[i]));
        add_tail(&test->log, path);
        talloc_free(path);
    }
    buffer_add_byte(&test->log, '\0');
    return (const char *)test->log.data;
}
