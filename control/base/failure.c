/* Keeps the cause of the last failure. */
#include "control/base/failure.h"

#include <stdarg.h>
#include <stdio.h>
#include <string.h>

#include "db/core/value.h"

static char cause[8192];

void failure_set(const char *format, ...)
{
    char text[sizeof cause];
    va_list arguments;

    va_start(arguments, format);
    vsnprintf(text, sizeof text, format, arguments);
    va_end(arguments);
    utf8_repair(text);
    memcpy(cause, text, strlen(text) + 1);
}

const char *failure(void)
{
    return cause;
}
