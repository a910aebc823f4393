/* Reads the variables that steer a run, and prints its results. */
#include "tests/torture/chance.h"

#include <errno.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>

long torture_setting(const char *variable, long otherwise)
{
    const char *text = getenv(variable);
    char *end;

    if (text == NULL || text[0] == '\0')
        return otherwise;
    errno = 0;

    long number = strtol(text, &end, 10);
    if (errno != 0 || *end != '\0' || number < 0) {
        fprintf(stderr, "%s must be a whole number, not \"%s\"\n", variable, text);
        exit(2);
    }
    return number;
}

void torture_say(const char *format, ...)
{
    va_list arguments;

    va_start(arguments, format);
    vprintf(format, arguments);
    va_end(arguments);
    putchar('\n');
    fflush(stdout);
}
