/* The inside of a gem_test, for the files of this folder. */
#ifndef KIT_KIT_H
#define KIT_KIT_H

#include <gempool/exception.h>
#include <gempool/test.h>
#include <netinet/in.h>
#include <sys/types.h>

#include "db/core/buffer.h"
#include "fcgi-worker/app/test_controls.h"

enum {
    PATIENCE_MS = 120000
};

struct gem_test {
    char *home;
    struct test_controls *controls;
    struct sockaddr_in address; /* of the web gem */
    int reservation;            /* a socket that keeps the kernel from giving that port to another */
    pid_t cleaner;
    int cleaner_input;
    gem_session *session; /* NULL until the first look */
    struct buffer log;
};

/* Raises UsageError unless the function's arguments are complete. */
static inline void kit_require(bool complete, const char *function)
{
    if (!complete)
        gem_raise(GEM_USAGE_ERROR, "%s was given NULL", function);
}

#endif
