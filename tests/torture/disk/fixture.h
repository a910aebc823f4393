/*
 * A stone with no supervisor, under the shims, and numbered steps that a session commits to it. The contents
 * after each step follow from the seed, so any repository can be checked to the byte.
 */
#ifndef TESTS_TORTURE_DISK_FIXTURE_H
#define TESTS_TORTURE_DISK_FIXTURE_H

#include "tests/support/home.h"
#include "tests/torture/chance.h"
#include "tests/torture/disk/drive.h"

struct fixture {
    const char *root; /* it holds the home and the log archive */
    const char *home;
    const char *trace;   /* or NULL */
    struct fault *fault; /* or NULL */
    int acknowledged;    /* the last step known to be durable */
    int attempted;
    uint32_t first_log; /* that the archive must have */

    const char *log;
    pid_t stone;
    int control;
};

/* Names the trial in hand, for the message if it fails. */
void trial_begin(const char *format, ...) __attribute__((format(printf, 1, 2)));
void trial_fail(const char *format, ...) __attribute__((format(printf, 1, 2)));

/*
 * The next to try of the numbers from 1 to total, after last; or 0. That is each in turn if TORTURE_TRIALS
 * is 0, and otherwise about so many, spread evenly.
 */
long trial_next(long last, long total);

/*
 * The same, but it skips none of the first few. They are the libraries' start, where failures have done harm.
 */
long trial_next_allocation(long last, long total);

/* A case with time for that many trials. */
TCase *trial_case(Suite *suite, const char *name);

/* The test's one fault, for fixture->fault. Setting it clears its count. */
struct fault *fault_set(const struct fault *wanted, long nth);

/* Has the programs that are started from now on load the shims. The fixture may be NULL, for memory alone. */
void shims_preload(const struct fixture *fixture, const struct fault *fault);

/* An empty home in a folder of this name. Freeing it removes the folder. */
struct fixture *fixture_new(const char *name);

/* The same, with what a power cut leaves after so many events of a trace. */
struct fixture *fixture_after_cut(const char *name, const struct trace *trace, size_t count, enum leak leak);

/* Starts to trace the folder. */
void fixture_record(struct fixture *fixture);

/* Notes in the trace that a step is durable. */
void fixture_acknowledge(struct fixture *fixture, int step);

/* Reads the trace, which belongs to the fixture, and holds it against the folder. Nothing may be running. */
struct trace *fixture_recording(struct fixture *fixture);

/* Returns NULL once the stone is ready, or why it is not. */
const char *fixture_start(struct fixture *fixture);

/*
 * Signals the stone, if there is one, and waits for it. Fails if it crashed. Returns whether it ended well.
 */
bool fixture_stop(struct fixture *fixture, int signal_number);

/*
 * The gempool command, under the shims. It starts no supervisor. If no stone is running, the fault is its
 * own.
 */
#define FIXTURE_COMMAND(fixture, ...) fixture_command(fixture, (const char *const[]){__VA_ARGS__, NULL})
struct test_outcome fixture_command(struct fixture *fixture, const char *const *words);

/* Commits the steps up to this one. False if the stone is lost, or soon after the fault has struck. */
bool fixture_advance(struct fixture *fixture, int last);

/*
 * A repository's life in so many steps: it is made, stopped, compacted, killed and recovered. False as above.
 */
bool fixture_live(struct fixture *fixture, int steps);

/* The step that the running stone's repository is at. Fails unless it holds just what that step left. */
int fixture_read(struct fixture *fixture);

/*
 * Fails unless a stone starts, holds every acknowledged step and each step whole or not at all, and takes
 * more (invariant 2); and neither it nor `gempool verify` complains. The signal ends it.
 */
void fixture_prove(struct fixture *fixture, int signal_number);

#endif
