/* Writes and checks the ledger, and tampers with files. */
#include "tests/control/data/ledger.h"

#include <fcntl.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <unistd.h>

enum {
    LINES_PER_COMMIT = 500
};

gem_object *ledger(void)
{
    if (!gem_has(gem_root(), "ledger"))
        gem_set(gem_root(), "ledger", gem_new_dict());
    return gem_get_object(gem_root(), "ledger");
}

char *ledger_mark(int number)
{
    return test_format("<line %d>", number);
}

static const char *line(int number)
{
    static char text[LINE_SIZE + 1];

    memset(text, 'a' + number % 26, LINE_SIZE);
    text[snprintf(text, sizeof text, "<line %d>", number)] = ' ';
    return text;
}

void ledger_write(int first, int end)
{
    for (int number = first; number < end; number++) {
        gem_set(ledger(), number, line(number));
        if ((number + 1) % LINES_PER_COMMIT == 0 || number + 1 == end)
            test_commit();
    }
}

void ledger_check(const struct test_home *home, int end, int step)
{
    int number = 0;

    gem_login(home->path);
    for (gem_cursor *each = gem_scan(ledger()); gem_next(each); number += step) {
        if (gem_cursor_key(each).integer != number ||
            strcmp(gem_cursor_value(each).string, line(number)) != 0)
            ck_abort_msg("line %d is wrong", number);
    }
    ck_assert_int_eq(number, end);
    ck_assert_int_eq(gem_size(ledger()), end / step);
    gem_logout(gem_use(NULL));
}

void bank_open(void)
{
    site_serve(test_repository(), test_built("examples/.libs/bank.so"), 2, NULL);
    http_ok(http_ask(site.client, "POST /accounts?count=%d&balance=%d", BANK_ACCOUNTS, BANK_BALANCE));
}

void bank_transfer(struct load *load, struct http_client *client, unsigned *seed)
{
    int from = 1 + rand_r(seed) % BANK_ACCOUNTS;
    int to = 1 + (from + rand_r(seed) % (BANK_ACCOUNTS - 1)) % BANK_ACCOUNTS;
    struct http_reply reply =
        http_ask(client, "POST /transfer?from=%d&to=%d&amount=%d", from, to, 1 + rand_r(seed) % 100);

    if (reply.status != 200)
        load_fail(load, reply);
}

void home_stop(const struct test_home *home)
{
    pid_t supervisor = test_home_pid(home, "supervisor");

    ck_assert_int_gt(supervisor, 0);
    kill(supervisor, SIGTERM);
    WAIT_UNTIL(!test_process_alive(supervisor));
}

void home_crash(const struct test_home *home)
{
    pid_t supervisor = test_home_pid(home, "supervisor");
    pid_t stone = test_home_pid(home, "stone");

    /* Stopped, the supervisor cannot replace the stone. */
    ck_assert(supervisor > 0 && stone > 0);
    ck_assert(kill(supervisor, SIGSTOP) == 0 && kill(stone, SIGKILL) == 0 && kill(supervisor, SIGKILL) == 0);
    WAIT_UNTIL(!test_process_alive(supervisor) && !test_process_alive(stone));
}

char *home_file(const struct test_home *home, const char *name)
{
    return test_format("%s/%s", home->path, name);
}

bool home_logged(const struct test_home *home, const char *text)
{
    return file_find(home_file(home, "log/stone.log"), text) >= 0;
}

char *shell(const char *command)
{
    return test_succeeded(TEST_RUN("sh", "-ec", test_format("cd \"$0\"; %s", command), test_folder()),
                          command);
}

long file_size(const char *path)
{
    struct stat file;

    return stat(path, &file) == 0 ? file.st_size : -1;
}

long file_find(const char *path, const char *text)
{
    long size = file_size(path);

    if (size <= 0)
        return -1;

    int fd = open(path, O_RDONLY | O_CLOEXEC);
    char *bytes = mmap(NULL, (size_t)size, PROT_READ, MAP_SHARED, fd, 0);
    ck_assert(bytes != MAP_FAILED);

    const char *found = memmem(bytes, (size_t)size, text, strlen(text));
    long offset = found != NULL ? found - bytes : -1;
    munmap(bytes, (size_t)size);
    close(fd);
    return offset;
}

void file_flip(const char *path, long offset)
{
    int fd = open(path, O_RDWR | O_CLOEXEC);
    unsigned char byte;

    ck_assert_int_eq(pread(fd, &byte, 1, offset), 1);
    byte ^= 1;
    ck_assert_int_eq(pwrite(fd, &byte, 1, offset), 1);
    close(fd);
}
