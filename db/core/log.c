/* Formats log lines, without allocating, and writes each with one system call. */
#include "db/core/log.h"

#include <errno.h>
#include <fcntl.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "db/core/clock.h"
#include "db/core/value.h"

enum {
    MESSAGE_LIMIT = 2048,
    PREFIX_LIMIT = 80,
    DAY_MS = 24 * 60 * 60 * 1000
};

static bool is_harmless(const unsigned char *at, size_t size)
{
    if (size == 1)
        return at[0] >= ' ' && at[0] != 0x7f;
    if (size == 2)
        return at[0] != 0xc2 || at[1] >= 0xa0;
    /* U+2028 to U+202E, and U+2066 to U+2069. */
    if (size == 3 && at[0] == 0xe2)
        return !(at[1] == 0x80 && at[2] >= 0xa8 && at[2] <= 0xae) &&
               !(at[1] == 0x81 && at[2] >= 0xa6 && at[2] <= 0xa9);
    return size != 0;
}

size_t log_escape(char *to, const char *text)
{
    static const char digits[] = "0123456789abcdef";
    size_t size = 0;

    for (const char *end = text + strlen(text); text < end;) {
        const unsigned char *at = (const unsigned char *)text;
        size_t step = utf8_character_size(text, (size_t)(end - text));
        if (is_harmless(at, step)) {
            while (step-- > 0)
                to[size++] = *text++;
        } else {
            memcpy(to + size, (char[]){'\\', 'x', digits[*at >> 4], digits[*at & 15]}, LOG_ESCAPE_SIZE);
            size += LOG_ESCAPE_SIZE;
            text++;
        }
    }
    return size;
}

static int days_in(int year, int month)
{
    static const int days[] = {31, 28, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31};

    return days[month] + (month == 1 && year % 4 == 0 && (year % 100 != 0 || year % 400 == 0));
}

/* gmtime_r takes a lock, which the thread that has crashed may hold. */
size_t log_spell_time(char to[LOG_TIME_SIZE], long long time_ms)
{
    unsigned ms = (unsigned)(time_ms % DAY_MS);
    int day = (int)(time_ms / DAY_MS);
    int year = 1970;
    int month = 0;

    for (; day >= 337 + days_in(year, 1); year++)
        day -= 337 + days_in(year, 1);
    for (; day >= days_in(year, month); month++)
        day -= days_in(year, month);
    return (size_t)snprintf(to, LOG_TIME_SIZE, "%04hu-%02hhu-%02hhuT%02u:%02u:%02u.%03uZ",
                            (unsigned short)year, (unsigned char)(month + 1), (unsigned char)(day + 1),
                            ms / 3600000, ms / 60000 % 60, ms / 1000 % 60, ms % 1000);
}

static void write_line(const char *level, const char *format, va_list arguments)
{
    char message[MESSAGE_LIMIT];
    char line[PREFIX_LIMIT + MESSAGE_LIMIT * LOG_ESCAPE_SIZE];
    int saved_errno = errno;

    vsnprintf(message, sizeof message, format, arguments);
    size_t size = log_spell_time(line, clock_wall_ms());
    size += (size_t)snprintf(line + size, sizeof line - size, " [%d] %.16s: ", (int)getpid(), level);
    size += log_escape(line + size, message);
    line[size++] = '\n';
    while (write(STDERR_FILENO, line, size) < 0 && errno == EINTR) {
    }
    errno = saved_errno;
}

#define WRITE_LINE(level, format)                                                                            \
    do {                                                                                                     \
        va_list arguments;                                                                                   \
        va_start(arguments, format);                                                                         \
        write_line(level, format, arguments);                                                                \
        va_end(arguments);                                                                                   \
    } while (0)

void log_info(const char *format, ...)
{
    WRITE_LINE("info", format);
}

void log_warning(const char *format, ...)
{
    WRITE_LINE("warning", format);
}

void log_error(const char *format, ...)
{
    WRITE_LINE("error", format);
}

void log_as(const char *level, const char *format, ...)
{
    WRITE_LINE(level, format);
}

void log_reopen(void)
{
    const char *path = getenv(LOG_PATH_VARIABLE);

    if (path == NULL)
        return;

    int fd = open(path, O_WRONLY | O_CREAT | O_APPEND | O_CLOEXEC, 0600);
    if (fd < 0 || dup2(fd, STDOUT_FILENO) < 0 || dup2(fd, STDERR_FILENO) < 0)
        log_error("cannot reopen %s: %s", path, strerror(errno));
    else
        log_info("the log is reopened");
    if (fd >= 0)
        close(fd);
}

void log_fatal(const char *format, ...)
{
    WRITE_LINE("fatal", format);
    _exit(1);
}
