/* For tests in which one thread takes turns at several sessions. */
#ifndef TESTS_CONCURRENCY_RIVALS_H
#define TESTS_CONCURRENCY_RIVALS_H

#include "tests/support/objects.h"

/* Set by rivals_login, which leaves the first current. */
extern gem_session *first;
extern gem_session *second;
extern gem_session *third;

void rivals_login(gem_isolation isolation);

/* Commits the first, gives the others a view of that, and leaves the first current. */
void rivals_catch_up(void);

/* Runs statements in a session, which stays current. */
#define IN(session, ...)                                                                                     \
    do {                                                                                                     \
        gem_use(session);                                                                                    \
        __VA_ARGS__;                                                                                         \
    } while (0)

int64_t value_of(gem_object *box);

/* How many sessions and requests are waiting for a lock. */
int waiters(void);

/* The conflict dictionary, as "Kind Class[key], ...". */
char *conflicts_text(void);

/* Fails unless the commit fails with those conflicts. It then aborts. */
#define ASSERT_REFUSED(conflicts)                                                                            \
    do {                                                                                                     \
        ck_assert_msg(!gem_commit(), "the commit succeeded");                                                \
        ck_assert_str_eq(conflicts_text(), conflicts);                                                       \
        gem_abort();                                                                                         \
    } while (0)

/* The integers and strings that a scan gives as its keys, or as its values, with spaces between. */
char *keys_of(gem_cursor *cursor);
char *values_of(gem_cursor *cursor);

/* test_raises for each row of a table. */
#define ASSERT_MISUSES(table, data)                                                                          \
    for (size_t i_ = 0; i_ < sizeof(table) / sizeof(table)[0]; i_++)                                         \
    test_raises((table)[i_].body, data, (table)[i_].class_name, (table)[i_].text)

#endif
