/* Preloaded to make an allocation fail in a stone or a gem, whether gempool's own or a library's. */
#include <errno.h>
#include <string.h>

#include "tests/torture/disk/trace.h"

void *__libc_malloc(size_t size);
void *__libc_calloc(size_t count, size_t size);
void *__libc_realloc(void *memory, size_t size);

static struct fault *fault;

/* Not in the command or the script that starts the gem: glibc itself crashes on a failure in getpwuid. */
static __attribute__((constructor)) void configure(void)
{
    char program[4096] = "";

    if (readlink("/proc/self/exe", program, sizeof program - 1) > 0 &&
        strstr(strrchr(program, '/'), "gempool-") != NULL)
        fault = fault_map(getenv(FAULT_VARIABLE));
}

static bool is_refused(void)
{
    if (!fault_strikes(fault, EVENT_ALLOCATE))
        return false;
    errno = ENOMEM;
    return true;
}

void *malloc(size_t size)
{
    return is_refused() ? NULL : __libc_malloc(size);
}

void *calloc(size_t nmemb, size_t size)
{
    return is_refused() ? NULL : __libc_calloc(nmemb, size);
}

void *realloc(void *ptr, size_t size)
{
    return size > 0 && is_refused() ? NULL : __libc_realloc(ptr, size);
}
