/* Formats log lines, without allocating, and writes each with one system call. */
#include "db/core/log.h"

#include <errno.h>
#include <stdarg.h>
#include <stdio.h>
#include <time.h>
#include <unistd.h>

#include "db/core/clock.h"

enum {
    MESSAGE_LIMIT = 2048,
    PREFIX_LIMIT = 80,
    ESCAPE_SIZE = 4
};

static void write_line(const char *level, const char *format, va_list arguments)
{
    char message[MESSAGE_LIMIT];
    char line[PREFIX_LIMIT + MESSAGE_LIMIT * ESCAPE_SIZE];
    int saved_errno = errno;
    int64_t now = clock_wall_ms();
    time_t seconds = now / 1000;
    struct tm date;

    vsnprintf(message, sizeof message, format, arguments);
    size_t size = strftime(line, sizeof line, "%Y-%m-%dT%H:%M:%S", gmtime_r(&seconds, &date));
    size += (size_t)snprintf(line + size, sizeof line - size, ".%03dZ [%d] %s: ", (int)(now % 1000),
                             (int)getpid(), level);
    for (const unsigned char *at = (const unsigned char *)message; *at != '\0'; at++) {
        if (*at < ' ' || *at == 0x7f)
            size += (size_t)snprintf(line + size, sizeof line - size, "\\x%02x", *at);
        else
            line[size++] = (char)*at;
    }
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

void log_fatal(const char *format, ...)
{
    WRITE_LINE("fatal", format);
    _exit(1);
}
