/* A module that never finishes loading: it dies if its file's name has "crash" in it, and otherwise hangs. */
#include <dlfcn.h>
#include <signal.h>
#include <string.h>
#include <unistd.h>

static char anchor;

static __attribute__((constructor)) void misbehave(void)
{
    Dl_info module;

    if (dladdr(&anchor, &module) != 0 && strstr(strrchr(module.dli_fname, '/'), "crash") != NULL)
        raise(SIGKILL);
    for (;;)
        pause();
}
