/* Runs the gempool command and nginx for a test, and sees that nothing outlives the test. */
#include "tests/support/home.h"

#include <arpa/inet.h>
#include <dirent.h>
#include <errno.h>
#include <fcntl.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <sys/un.h>
#include <sys/wait.h>
#include <unistd.h>

enum {
    HOME_LIMIT = 16,
    ARGUMENT_LIMIT = 64,
    /* Below the ports that the kernel gives to outgoing connections, and those that `gempool serve` picks. */
    LOWEST_PORT = 10000,
    PORT_COUNT = 10000
};

#define MARK_VARIABLE "GEMPOOL_TEST_MARK"

static struct test_home *homes[HOME_LIMIT];
static int home_count;
static pid_t test_pid;

static bool nginx_in_docker(void)
{
    const char *choice = getenv("GEMPOOL_TEST_NGINX");

    return choice != NULL && strcmp(choice, "docker") == 0;
}

static const char *test_mark(void)
{
    return test_format(MARK_VARIABLE "=%s", test_folder());
}

static bool carries_mark(pid_t pid, const char *mark)
{
    char path[64];
    char *entry = NULL;
    size_t capacity = 0;
    bool found = false;

    snprintf(path, sizeof path, "/proc/%d/environ", (int)pid);
    FILE *file = fopen(path, "re");
    if (file == NULL)
        return false;
    while (!found && getdelim(&entry, &capacity, '\0', file) > 0)
        found = strcmp(entry, mark) == 0;
    free(entry);
    fclose(file);
    return found;
}

bool test_process_is_ours(pid_t pid)
{
    return carries_mark(pid, test_mark());
}

/* Only this test's descendants inherit its mark, which holds the path of its own folder. */
static bool kill_descendants(const char *mark)
{
    DIR *processes = opendir("/proc");
    bool found = false;

    if (processes == NULL)
        return false;
    for (const struct dirent *entry; (entry = readdir(processes)) != NULL;) {
        pid_t pid = (pid_t)strtol(entry->d_name, NULL, 10);
        if (pid > 0 && carries_mark(pid, mark) && kill(pid, SIGKILL) == 0)
            found = true;
    }
    closedir(processes);
    return found;
}

/* Check kills a finished test's process group, but a supervisor has left that group. So does the cleaner. */
static _Noreturn void be_cleaner(int lifeline)
{
    const char *mark = test_mark();
    char byte;

    setsid();
    dup2(lifeline, STDIN_FILENO);
    closefrom(3);
    while (read(STDIN_FILENO, &byte, 1) < 0 && errno == EINTR) {
    }
    for (long long started = 0; kill_descendants(mark) && test_keep_waiting(&started);) {
    }
    if (nginx_in_docker())
        execlp("sh", "sh", "-c", "docker ps -q --filter \"label=$0\" | xargs -r docker kill", mark, NULL);
    _exit(0);
}

/* `gempool stop` would wait for the seconds that a stone lingers after a login. SIGTERM does not. */
static void stop_supervisor(const struct test_home *home)
{
    pid_t pid = test_home_pid(home, "supervisor");

    if (pid <= 0 || !test_process_is_ours(pid) || kill(pid, SIGTERM) != 0)
        return;
    for (long long started = 0; test_process_alive(pid) && test_keep_waiting(&started);) {
    }
}

/* A test that passes stops its servers in order, so that the sanitizers get to check their exits. */
static void stop_homes(void)
{
    if (getpid() != test_pid)
        return;
    for (int i = 0; i < home_count; i++) {
        stop_supervisor(homes[i]);

        /* For the gems that have no supervisor. */
        pid_t pid = fork();
        if (pid == 0) {
            dup2(open("/dev/null", O_WRONLY), STDOUT_FILENO);
            alarm(10);
            execl(test_built("gempool"), "gempool", "--home", homes[i]->path, "stop", NULL);
            _exit(127);
        }
        waitpid(pid, NULL, 0);
    }
}

static void start_cleaner(void)
{
    int lifeline[2];
    int status;

    ck_assert_int_eq(pipe2(lifeline, O_CLOEXEC), 0);
    /* Two forks, so that a test which waits for all its children does not wait for this one. */
    pid_t pid = fork();
    if (pid == 0) {
        setsid();
        if (fork() == 0)
            be_cleaner(lifeline[0]);
        _exit(0);
    }
    ck_assert_int_eq(waitpid(pid, &status, 0), pid);
    close(lifeline[0]);
    setenv(MARK_VARIABLE, test_folder(), 1);
    test_pid = getpid();
    atexit(stop_homes);
}

struct test_home *test_home_new(void)
{
    struct test_home *home = talloc_zero(test_context(), struct test_home);

    ck_assert_int_lt(home_count, HOME_LIMIT);
    if (home_count == 0)
        start_cleaner();
    home->path = test_format("%s/home%d", test_folder(), home_count);
    homes[home_count++] = home;
    return home;
}

struct test_process test_spawn(const char *const *arguments)
{
    static int count;
    const char *stem = test_format("%s/output-%d-%d", test_folder(), (int)getpid(), count++);
    struct test_process process = {0, test_format("%s.out", stem), test_format("%s.err", stem)};
    int out = open(process.out_path, O_WRONLY | O_CREAT | O_APPEND | O_CLOEXEC, 0600);
    int err = open(process.err_path, O_WRONLY | O_CREAT | O_APPEND | O_CLOEXEC, 0600);

    ck_assert(arguments[0] != NULL && out >= 0 && err >= 0);
    process.pid = fork();
    if (process.pid == 0) {
        dup2(open("/dev/null", O_RDONLY | O_CLOEXEC), STDIN_FILENO);
        dup2(out, STDOUT_FILENO);
        dup2(err, STDERR_FILENO);
        signal(SIGPIPE, SIG_DFL);
        execvp(arguments[0], (char *const *)arguments);
        perror(arguments[0]);
        _exit(127);
    }
    ck_assert_int_gt(process.pid, 0);
    close(out);
    close(err);
    return process;
}

struct test_outcome test_finish(struct test_process process)
{
    int status;

    ck_assert_int_eq(waitpid(process.pid, &status, 0), process.pid);
    return (struct test_outcome){WIFEXITED(status) ? WEXITSTATUS(status) : 128 + WTERMSIG(status),
                                 test_read_file(process.out_path), test_read_file(process.err_path)};
}

char *test_succeeded(struct test_outcome result, const char *what)
{
    ck_assert_msg(result.status == 0, "%s: status %d: %.1500s%.500s", what, result.status, result.err,
                  result.out);
    return result.out;
}

static struct sockaddr_in loopback(int port)
{
    return (struct sockaddr_in){
        .sin_family = AF_INET, .sin_port = htons((uint16_t)port), .sin_addr.s_addr = htonl(INADDR_LOOPBACK)};
}

/* The claim is an abstract socket name, which the kernel gives up when the test's process ends. */
static bool claim_port(int port)
{
    struct sockaddr_un name = {.sun_family = AF_UNIX};
    struct sockaddr_in address = loopback(port);
    int claim = socket(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0);
    int trial = socket(AF_INET, SOCK_STREAM | SOCK_CLOEXEC, 0);

    snprintf(name.sun_path + 1, sizeof name.sun_path - 1, "gempool-test-port-%d", port);
    bool claimed = bind(claim, (struct sockaddr *)&name, sizeof name) == 0 &&
                   bind(trial, (struct sockaddr *)&address, sizeof address) == 0;
    close(trial);
    if (!claimed)
        close(claim);
    return claimed;
}

int test_free_ports(int count)
{
    int offset = (int)(getpid() * 37L % PORT_COUNT);
    int run = 0;

    for (int i = 0; i < PORT_COUNT; i++) {
        int port = LOWEST_PORT + (offset + i) % PORT_COUNT;
        if (port == LOWEST_PORT)
            run = 0;
        run = claim_port(port) ? run + 1 : 0;
        if (run == count)
            return port - count + 1;
    }
    ck_abort_msg("found no %d free ports", count);
    return 0;
}

bool test_port_answers(int port)
{
    struct sockaddr_in address = loopback(port);
    int fd = socket(AF_INET, SOCK_STREAM | SOCK_CLOEXEC, 0);
    bool connected = connect(fd, (struct sockaddr *)&address, sizeof address) == 0;

    close(fd);
    return connected;
}

pid_t test_home_pid(const struct test_home *home, const char *label)
{
    const char *text = test_read_file(test_format("%s/run/%s.pid", home->path, label));

    return text != NULL ? (pid_t)strtol(text, NULL, 10) : 0;
}

pid_t test_gem_pid(const struct test_home *home, const char *name, int port)
{
    return test_home_pid(home, test_format("%s-%d", name, port));
}

bool test_process_alive(pid_t pid)
{
    const char *text = test_read_file(test_format("/proc/%d/stat", (int)pid));
    const char *name_end = text != NULL ? strrchr(text, ')') : NULL;

    return name_end != NULL && name_end[2] != 'Z' && name_end[2] != 'X';
}

const char *test_nginx_program(void)
{
    return access("/usr/sbin/nginx", X_OK) == 0 ? "/usr/sbin/nginx" : "nginx";
}

void test_home_nginx(struct test_home *home, const char *name)
{
    int port = test_free_ports(1);
    const char *address = test_format("127.0.0.1:%d", port);
    const char *folder = test_format("%s/nginx-%d", test_folder(), port);
    const char *file = test_format("%s/nginx.conf", folder);
    struct test_process nginx;

    ck_assert_int_eq(mkdir(folder, 0755), 0);
    test_write_file(file,
                    GEMPOOL_OK(home, "nginx-config", name, "--listen", address, "--standalone", folder));
    if (nginx_in_docker())
        nginx = test_spawn((const char *const[]){"docker", "run", "--rm", "--network=host",
                                                 test_format("--user=%d:%d", (int)getuid(), (int)getgid()),
                                                 test_format("--label=" MARK_VARIABLE "=%s", test_folder()),
                                                 test_format("--volume=%s:%s", test_folder(), test_folder()),
                                                 "--entrypoint=nginx", "nginx:1.22", "-e", "stderr", "-c",
                                                 file, "-g", "daemon off;", NULL});
    else
        nginx = test_spawn((const char *const[]){test_nginx_program(), "-e", "stderr", "-c", file, "-g",
                                                 "daemon off;", NULL});
    WAIT_UNTIL(test_port_answers(port) || !test_process_alive(nginx.pid));
    ck_assert_msg(test_process_alive(nginx.pid), "nginx failed: %s", test_read_file(nginx.err_path));
    home->http_port = port;
    home->url = test_format("http://%s", address);
    home->nginx = nginx.pid;
}

void test_home_serve(struct test_home *home, const char *name, const char *module, int gems,
                     const char *const *settings)
{
    int first = test_free_ports(gems);
    const char *ports = test_format("%d-%d", first, first + gems - 1);
    const char *arguments[ARGUMENT_LIMIT] = {
        test_built("gempool"), "--home", home->path, "register", name, "--app", module, "--ports", ports};
    int count = 0;

    while (arguments[count] != NULL)
        count++;
    for (; settings != NULL && *settings != NULL; settings++) {
        ck_assert_int_lt(count + 2, ARGUMENT_LIMIT);
        arguments[count++] = "--set";
        arguments[count++] = *settings;
    }
    test_succeeded(test_finish(test_spawn(arguments)), "register");
    GEMPOOL_OK(home, "start", name);
    home->first_port = first;
    test_home_nginx(home, name);
}
