/* What the preloaded shims and the tests share: a trace of the changes to a folder, and a fault to inject. */
#ifndef TESTS_TORTURE_DISK_TRACE_H
#define TESTS_TORTURE_DISK_TRACE_H

#include <fcntl.h>
#include <signal.h>
#include <stdatomic.h>
#include <stdbool.h>
#include <stdint.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <sys/syscall.h>
#include <sys/uio.h>
#include <unistd.h>

/* Each is a path. Without a trace nothing is recorded, and without a fault nothing fails. */
#define ROOT_VARIABLE "TORTURE_ROOT"
#define TRACE_VARIABLE "TORTURE_TRACE"
#define FAULT_VARIABLE "TORTURE_FAULT"
#define EVICT_VARIABLE "TORTURE_EVICT"

/* The shim turns this signal into SIGKILL, which itself could come between a change and its record. */
#define KILL_BETWEEN_CHANGES SIGPWR

enum event_kind {
    EVENT_NAME,        /* node is made, moved or removed. The bytes are the old and the new name, with NULs */
    EVENT_WRITE,       /* the bytes, at number */
    EVENT_RESIZE,      /* to number */
    EVENT_SYNC,        /* of a file or a folder */
    EVENT_FAILED_SYNC, /* of the same */
    EVENT_EVICT,       /* the kernel is told to forget its clean copy of the file */
    EVENT_BEGIN,       /* what came before only describes the folder as it was found */
    EVENT_ACKNOWLEDGE, /* the test was told that its step of that number is durable */
    EVENT_ALLOCATE     /* never in a trace, but it can fail */
};

/* Files and folders are known by their inode numbers. The root is the node of the first event. */
struct event {
    uint64_t kind;
    uint64_t node;
    uint64_t from;   /* the folder that it leaves; 0 if it is new */
    uint64_t to;     /* the folder that it enters; 0 if it is removed */
    uint64_t number; /* for a new node, whether it is a folder */
    uint64_t size;   /* of the bytes that follow */
};

/* One append, so that processes can share a trace. It calls nothing that a shim replaces. */
static inline void trace_add(const char *path, struct event event, const void *bytes)
{
    struct iovec parts[] = {{&event, sizeof event}, {(void *)bytes, event.size}};
    int fd = (int)syscall(SYS_openat, AT_FDCWD, path, O_WRONLY | O_APPEND | O_CREAT | O_CLOEXEC, 0600);

    if (syscall(SYS_writev, fd, parts, 2) != (long)(sizeof event + event.size))
        abort();
    close(fd);
}

/* It is in a mapped file, so the count goes on from one process to the next. */
struct fault {
    unsigned kinds; /* a bit for each event_kind that counts */
    long nth;       /* the one that fails, from 1; or 0 */
    int error;      /* its errno. With 0, the process is killed instead */
    bool onward;    /* so does each one after it */
    bool fatal;     /* the process is killed before it learns that its flush has failed */
    atomic_long count;
};

static inline struct fault *fault_map(const char *path)
{
    int fd = path != NULL ? (int)syscall(SYS_openat, AT_FDCWD, path, O_RDWR | O_CLOEXEC) : -1;

    if (fd < 0)
        return NULL;

    void *memory = mmap(NULL, sizeof(struct fault), PROT_READ | PROT_WRITE, MAP_SHARED, fd, 0);
    close(fd);
    return memory != MAP_FAILED ? memory : NULL;
}

/* Counts a call, and says whether it is to fail. */
static inline bool fault_strikes(struct fault *fault, enum event_kind kind)
{
    if (fault == NULL || (fault->kinds & 1U << kind) == 0)
        return false;

    long count = ++fault->count;
    return fault->nth > 0 && (count == fault->nth || (fault->onward && count > fault->nth));
}

#endif
