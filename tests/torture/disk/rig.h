/*
 * A stone with no supervisor, under the shims, and numbered steps that a session commits to it. The contents
 * after each step follow from the seed, so any repository can be checked to the byte.
 */
#ifndef TESTS_TORTURE_DISK_RIG_H
#define TESTS_TORTURE_DISK_RIG_H

#include "tests/support/home.h"
#include "tests/torture/chance.h"
#include "tests/torture/disk/drive.h"

struct rig {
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

/* The same, but it skips none of the first few. They are the libraries' start, where failures have done harm.
 */
long trial_next_allocation(long last, long total);

/* A case with time for that many trials. */
TCase *trial_case(Suite *suite, const char *name);

/* The test's one fault, for rig->fault. Setting it clears its count. */
struct fault *fault_set(const struct fault *wanted, long nth);

/* Has the programs that are started from now on load the shims. The rig may be NULL, for memory alone. */
void shims_preload(const struct rig *rig, const struct fault *fault);

/* An empty home in a folder of this name. Freeing it removes the folder. */
struct rig *rig_new(const char *name);

/* The same, with what a power cut leaves after so many events of a trace. */
struct rig *rig_after_cut(const char *name, const struct trace *trace, size_t count, enum leak leak);

/* Starts to trace the folder. */
void rig_record(struct rig *rig);

/* Notes in the trace that a step is durable. */
void rig_acknowledge(struct rig *rig, int step);

/* Reads the trace, which belongs to the rig, and holds it against the folder. Nothing may be running. */
struct trace *rig_recording(struct rig *rig);

/* Returns NULL once the stone is ready, or why it is not. */
const char *rig_start(struct rig *rig);

/* Signals the stone, if there is one, and waits for it. Fails if it crashed. Returns whether it ended well.
 */
bool rig_stop(struct rig *rig, int signal_number);

/* The gempool command, under the shims. It starts no supervisor. If no stone is running, the fault is its
 * own. */
#define RIG_COMMAND(rig, ...) rig_command(rig, (const char *const[]){__VA_ARGS__, NULL})
struct test_outcome rig_command(struct rig *rig, const char *const *words);

/* Commits the steps up to this one. False if the stone is lost, or soon after the fault has struck. */
bool rig_advance(struct rig *rig, int last);

/* A repository's life in so many steps: it is made, stopped, compacted, killed and recovered. False as above.
 */
bool rig_live(struct rig *rig, int steps);

/* The step that the running stone's repository is at. Fails unless it holds just what that step left. */
int rig_read(struct rig *rig);

/*
 * Fails unless a stone starts, holds every acknowledged step and each step whole or not at all, and takes
 * more (invariant 2); and neither it nor `gempool verify` complains. The signal ends it.
 */
void rig_prove(struct rig *rig, int signal_number);

#endif
