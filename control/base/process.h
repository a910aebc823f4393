/* Finding, starting and recognising processes. */
#ifndef CONTROL_BASE_PROCESS_H
#define CONTROL_BASE_PROCESS_H

#include <stdbool.h>
#include <stdint.h>
#include <sys/types.h>
#include <talloc.h>

enum {
    FIRST_PASSED_FD = 3,
    PASSED_FD_LIMIT = 3
};

/* A program to run, with default signals, /dev/null for input, and no descriptors but those named here. */
struct launch {
    const char *const *arguments; /* the program's path first, NULL last */
    const char *log;              /* output is appended to this file; NULL leaves it as it is */
    int fds[PASSED_FD_LIMIT];     /* they become FIRST_PASSED_FD and on */
    int fd_count;
    bool detached;  /* in a session of its own, and nobody's child */
    int end_signal; /* sent to it when the caller dies, if not 0 */
};

/*
 * What /proc says of a process. A pid and its start time name one process for as long as the machine is up.
 */
struct process_facts {
    pid_t parent;
    int64_t started;
};

/* The path of this program, as it was when first asked for. */
const char *process_self(void);

/* The path of gempool-stone or gempool-gem; NULL with a failure() if it is missing. */
char *process_find(TALLOC_CTX *owner, const char *program);

/*
 * Starts a program in its own process group. Returns its pid (of no use if detached), or -1 with a failure().
 */
pid_t process_spawn(const struct launch *launch);

/* Becomes the program, keeping the standard descriptors. Returns, with a failure(), only if it cannot. */
void process_become(const struct launch *launch);

/* False when there is no such process, or only its zombie. */
bool process_look(pid_t pid, struct process_facts *facts);

/* Waits for the process with this start time to end. False if it has not after wait_ms. */
bool process_await(pid_t pid, int64_t started, int64_t wait_ms);

/* "exited with status 1" or "was killed by signal 11 (Segmentation fault)", from a wait status. */
char *process_ending(TALLOC_CTX *owner, int status);

/* Lets this process and its children open as many descriptors as the hard limit allows. */
void process_raise_file_limit(void);

/* Sleeps for 5 ms, between two checks of a condition that has no event to wait for. */
void process_nap(void);

#endif
