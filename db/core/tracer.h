/* Whether a debugger is attached to this process. */
#ifndef DB_CORE_TRACER_H
#define DB_CORE_TRACER_H

#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

static inline bool tracer_is_attached(void)
{
    static const char field[] = "TracerPid:";
    FILE *status = fopen("/proc/self/status", "re");
    char line[256];
    long tracer = 0;

    if (status == NULL)
        return false;
    while (fgets(line, sizeof line, status) != NULL) {
        if (strncmp(line, field, strlen(field)) == 0)
            tracer = strtol(line + strlen(field), NULL, 10);
    }
    fclose(status);
    return tracer != 0;
}

#endif
