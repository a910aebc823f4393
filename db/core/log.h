/* The text log: one line on standard error for each event, which the supervisor points at a file. */
#ifndef DB_CORE_LOG_H
#define DB_CORE_LOG_H

#include <stddef.h>
#include <stdlib.h>

/*
 * The message is escaped, so users' text cannot forge a line. A long one is cut. These take no lock and
 * allocate nothing, so a signal handler may call them with %s and integer formats.
 */
void log_info(const char *format, ...) __attribute__((format(printf, 1, 2)));
void log_warning(const char *format, ...) __attribute__((format(printf, 1, 2)));
void log_error(const char *format, ...) __attribute__((format(printf, 1, 2)));
void log_as(const char *level, const char *format, ...) __attribute__((format(printf, 2, 3)));

/* Logs, and ends the process at once with status 1. Nothing acknowledged depends on an orderly exit. */
_Noreturn void log_fatal(const char *format, ...) __attribute__((format(printf, 1, 2)));

#define LOG_PATH_VARIABLE "GEMPOOL_LOG" /* names the file that standard output and error were pointed at */
#define LOG_REOPEN_SIGNAL SIGUSR2

/* Points both at that path again, after a rotation. Without the variable, or on failure, they stay. */
void log_reopen(void);

enum {
    LOG_ESCAPE_SIZE = 4,
    LOG_TIME_SIZE = 32
};

/*
 * Copies text, writing as \xNN what a terminal or a reader of lines would act on: controls, line separators,
 * changes of direction, and bytes that are not UTF-8. Each byte may take LOG_ESCAPE_SIZE. Returns the size.
 */
size_t log_escape(char *to, const char *text);

/* Spells milliseconds since 1970 as 2026-01-31T23:59:59.999Z, and returns the size. */
size_t log_spell_time(char to[LOG_TIME_SIZE], long long time_ms);

/* Passes on the result of an allocation. Callers bound their sizes, so a failure means the machine is out. */
static inline __attribute__((returns_nonnull)) void *must(void *allocated)
{
    if (allocated == NULL)
        log_fatal("out of memory");
    return allocated;
}

/*
 * For libraries that cannot bear a failed allocation. Berkeley DB crashes on some; jansson calls sound JSON
 * malformed, or drops a character of a string without a word.
 */
static inline void *must_malloc(size_t size)
{
    return must(malloc(size));
}

#endif
