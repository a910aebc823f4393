/* Finds the application's frame, and traps. */
#include "fcgi-worker/faults/debugger.h"

#include <dlfcn.h>
#include <execinfo.h>
#include <pthread.h>
#include <signal.h>

#include "db/core/tracer.h"

enum {
    FRAME_LIMIT = 64
};

void *volatile gempool_private_stop_site;

static void *object_of(const void *address)
{
    Dl_info found;

    return dladdr(address, &found) != 0 ? found.dli_fbase : NULL;
}

/* A sanitizer may put a frame of its own before the library's. */
static void *first_frame_past_library(void)
{
    static const char in_library = 0;
    void *library = object_of(&in_library);
    void *frames[FRAME_LIMIT];
    int count = backtrace(frames, FRAME_LIMIT);

    for (int i = 1; i < count; i++) {
        if (object_of(frames[i - 1]) == library && object_of(frames[i]) != library)
            return frames[i];
    }
    return NULL;
}

__attribute__((noinline)) void gempool_private_stop(void)
{
    if (gempool_private_stop_site != NULL)
        raise(SIGTRAP);
}

void debugger_stop(void)
{
    static pthread_mutex_t one_at_a_time = PTHREAD_MUTEX_INITIALIZER;

    if (!tracer_is_attached())
        return;
    pthread_mutex_lock(&one_at_a_time);
    void *site = first_frame_past_library();
    gempool_private_stop_site = site != NULL ? site : __builtin_return_address(0);
    gempool_private_stop();
    pthread_mutex_unlock(&one_at_a_time);
}
