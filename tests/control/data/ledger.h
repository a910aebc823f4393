/* Data whose every byte a test can check, and ways to get at the files that hold it. */
#ifndef TESTS_CONTROL_DATA_LEDGER_H
#define TESTS_CONTROL_DATA_LEDGER_H

#include "tests/support/objects.h"
#include "tests/system/site.h"

enum {
    LINE_SIZE = 800,
    LINES_PER_LOG_FILE = 4000, /* at most */
    BANK_ACCOUNTS = 2000,
    BANK_BALANCE = 1000000
};

/* The ledger is a dict in the current session's root. Line N begins with ledger_mark(N). */
gem_object *ledger(void);
char *ledger_mark(int number);

/* Commits the lines from first up to, and without, end. */
void ledger_write(int first, int end);

/* Fails unless a new session on the home finds every step'th line below end, and no other. */
void ledger_check(const struct test_home *home, int end, int step);

/* Opens the accounts of site's bank, and moves money between them. */
void bank_open(void);
void bank_transfer(struct load *load, struct http_client *client, unsigned *seed);

/* Stops a home's processes in order, without the seconds that a stone lingers. */
void home_stop(const struct test_home *home);

/* Leaves a home as a crash does. */
void home_crash(const struct test_home *home);

char *home_file(const struct test_home *home, const char *name);
bool home_logged(const struct test_home *home, const char *text); /* in the stone's log */

/* Runs a shell command in test_folder(), which must succeed. The first home is home0 there. */
char *shell(const char *command);

long file_size(const char *path);

/* Where the text first is in a file, or -1. */
long file_find(const char *path, const char *text);
void file_flip(const char *path, long offset);

/* Fails unless a command ended with status 1, and said this. */
#define ASSERT_REFUSED(outcome, text)                                                                        \
    do {                                                                                                     \
        struct test_outcome outcome_ = (outcome);                                                            \
        ASSERT_CONTAINS(outcome_.err, text);                                                                 \
        ck_assert_int_eq(outcome_.status, 1);                                                                \
    } while (0)

#endif
