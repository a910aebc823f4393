/* The text log: one line on standard error for each event, which the supervisor points at a file. */
#ifndef DB_CORE_LOG_H
#define DB_CORE_LOG_H

#include <stddef.h>

/* Control characters in the message are escaped, so users' text cannot forge a line. Long ones are cut. */
void log_info(const char *format, ...) __attribute__((format(printf, 1, 2)));
void log_warning(const char *format, ...) __attribute__((format(printf, 1, 2)));
void log_error(const char *format, ...) __attribute__((format(printf, 1, 2)));

/* Logs, and ends the process at once with status 1. Nothing acknowledged depends on an orderly exit. */
_Noreturn void log_fatal(const char *format, ...) __attribute__((format(printf, 1, 2)));

/* Passes on the result of an allocation. Callers bound their sizes, so a failure means the machine is out. */
static inline __attribute__((returns_nonnull)) void *must(void *allocated)
{
    if (allocated == NULL)
        log_fatal("out of memory");
    return allocated;
}

#endif
