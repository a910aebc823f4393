/* What the tests that use the kit share. */
#ifndef TESTS_KIT_CHECKS_H
#define TESTS_KIT_CHECKS_H

#include <gempool.h>
#include <gempool/test.h>

#include "tests/support/suite.h"

enum {
    MINUTE_MS = 60 * 1000,
    HOUR_MS = 60 * MINUTE_MS
};

#define ASSERT_REPLY(reply, status, text)                                                                    \
    do {                                                                                                     \
        const gem_test_reply *reply_ = (reply);                                                              \
        ck_assert_str_eq(gem_test_text(reply_), text);                                                       \
        ck_assert_int_eq(gem_test_status(reply_), status);                                                   \
    } while (0)

#define ASSERT_STATUS(reply, status) ck_assert_int_eq(gem_test_status(reply), status)

/* Runs body(data), which must raise, and returns "Class: message". */
static inline const char *failure_of(gem_callback *body, void *data)
{
    const gem_exception *exception = gem_guard(body, NULL, data);

    ck_assert_msg(exception != NULL, "nothing was raised");
    return test_format("%s: %s", gem_exception_class(exception), gem_exception_message(exception));
}

#endif
