/* Sessions on a throwaway home. */
#include "tests/support/objects.h"

#include <signal.h>
#include <stdlib.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <sys/wait.h>
#include <unistd.h>

#include "db/core/home.h"

static struct test_home *home;
static struct test_home *stone_home; /* the same, unless GEMPOOL_TEST_REMOTE is set */

static const char *stone_settings;

static void write_settings(const struct test_home *which)
{
    mkdir(which->path, 0700);
    test_write_file(test_format("%s/stone.conf", which->path), stone_settings);
}

static struct test_home *home_of_stone(void)
{
    if (stone_home == NULL)
        stone_home = test_home_new();
    return stone_home;
}

/* A home that reaches the stone over TLS, as one on another host does. */
static struct test_home *remote_home(void)
{
    const struct test_home *member = home_of_stone();
    struct test_home *remote = test_home_new();
    int port = test_free_ports(2);
    const char *address = test_format("127.0.0.1:%d", port);

    if (stone_settings != NULL)
        write_settings(remote);
    GEMPOOL_OK(member, "cluster", "init", "--listen", address, "--replication",
               test_format("127.0.0.1:%d", port + 1));
    GEMPOOL_OK(remote, "cluster", "join", address, "--key", test_format("%s/cluster/key", member->path));
    return remote;
}

struct test_home *test_repository(void)
{
    if (home == NULL)
        home = getenv("GEMPOOL_TEST_REMOTE") != NULL ? remote_home() : home_of_stone();
    return home;
}

void test_stone_settings(const char *text)
{
    stone_settings = test_format("%s", text);
    write_settings(home_of_stone());
}

gem_session *test_login(gem_isolation isolation)
{
    gem_session *session = talloc_steal(test_context(), gem_login(test_repository()->path));

    gem_set_option(GEM_OPTION_ISOLATION, isolation);
    return session;
}

void test_commit(void)
{
    ck_assert_msg(gem_commit(), "the commit met a conflict");
}

gem_object *test_publish(const char *name, gem_object *object)
{
    gem_set(gem_root(), name, object);
    test_commit();
    return object;
}

gem_object *test_box(int64_t value)
{
    gem_object *box = gem_new_object("Box");

    gem_set(box, "value", value);
    return box;
}

/* It uses no session code, which would bring a second copy of the library into tests that link libgempool. */
pid_t test_stone_pid(void)
{
    struct ucred listener;
    socklen_t size = sizeof listener;
    int fd;

    test_repository();
    WAIT_UNTIL((fd = home_connect(stone_home->path, HOME_STONE_SOCKET)) >= 0);
    ck_assert_int_eq(getsockopt(fd, SOL_SOCKET, SO_PEERCRED, &listener, &size), 0);
    close(fd);
    return listener.pid;
}

void test_kill_stone(void)
{
    pid_t stone = test_stone_pid();

    ck_assert_int_eq(kill(stone, SIGKILL), 0);
    WAIT_UNTIL(test_stone_pid() != stone);
}

pid_t test_fork(void (*body)(int number), int number)
{
    test_repository();

    pid_t child = check_fork();
    ck_assert_int_ge(child, 0);
    if (child == 0) {
        gem_use(NULL);
        body(number);
        _exit(0);
    }
    return child;
}

void test_join(pid_t child)
{
    int status;

    ck_assert_int_eq(waitpid(child, &status, 0), child);
    ck_assert_msg(status == 0, "a child process failed, with wait status %d", status);
}

void test_raises(gem_callback *body, void *data, const char *class_name, const char *text)
{
    const gem_exception *exception = gem_guard(body, NULL, data);

    ck_assert_msg(exception != NULL, "nothing was raised; expected %s: %s", class_name, text);
    ASSERT_CONTAINS(gem_exception_message(exception), text);
    ck_assert_str_eq(gem_exception_class(exception), class_name);
}

uint32_t test_random(uint64_t *state, uint32_t limit)
{
    *state = *state * 6364136223846793005U + 1442695040888963407U;
    return (uint32_t)(*state >> 33) % limit;
}
