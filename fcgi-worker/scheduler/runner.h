/*
 * A gem's main loop, and its login to the stone, which all its transactions share. It hands each event from
 * the stone to the fiber that waits for it, and holds transactions back while the gem cannot take more.
 */
#ifndef FCGI_WORKER_SCHEDULER_RUNNER_H
#define FCGI_WORKER_SCHEDULER_RUNNER_H

#include "db/transaction/pipeline.h"
#include "fcgi-worker/app/launch.h"
#include "fcgi-worker/scheduler/contention.h"
#include "fcgi-worker/scheduler/scheduler.h"
#include "fcgi-worker/scheduler/watches.h"

enum commit_fate {
    FATE_UNKNOWN,  /* so far */
    FATE_JUDGED,   /* see its verdict */
    FATE_DROPPED,  /* it went with the stone, and never will land */
    FATE_FORGOTTEN /* it went with the stone, so long ago that no stone can say whether it landed */
};

/* A commit that has been sent. Start one with its contender, and with conflicts.owner. */
struct sent_commit {
    struct contender *contender;
    struct verdict verdict;
    enum commit_fate fate;
    struct buffer conflicts; /* the verdict's */
    struct wakeup wakeup;
};

/* The first group is for the rest of the gem to use. */
struct runner {
    struct loop *loop;
    struct scheduler *scheduler;
    gem_session *session;
    struct pipeline *pipeline;
    struct contention *contention;
    struct watches *watches;
    uint64_t arrivals;
    bool is_timed; /* running code times out, which it does not under a debugger */
    bool leaving;  /* the gem is stopping, */
    struct handover
        *successor; /* and requests that meet the fence go to this gem; or, with NULL, are refused */

    size_t space_limit;
    struct watch *socket;
    struct timer *silence_check;
    bool logging_in;
    bool complained;
    int64_t heard_at; /* when it last had a login, by clock_wall_ms */
    TAILQ_HEAD(held_list, held) held;
    struct sent_commit *sent[COMMIT_WINDOW]; /* by sequence number */
};

/*
 * Takes over the use of a session that has not logged in. It logs in by itself, and again whenever it has to.
 */
struct runner *runner_new(TALLOC_CTX *owner, struct loop *loop, gem_session *session,
                          const struct launch *launch);

/* One turn of the gem: waits for events if there is nothing to do, then runs fibers for a moment. */
void runner_turn(struct runner *runner);

/* Whether every fiber has ended, but the one that logs in. */
bool runner_idle(const struct runner *runner);

bool runner_is_logged_in(const struct runner *runner);

/* Why the stone cannot be reached, or NULL. */
const char *runner_trouble(const struct runner *runner);

/*
 * Waits until a transaction can begin, or be sent. Those that wait go in order of arrival. One that is new
 * also waits while the gem's temporary object space is used up; others must not, since it is their end that
 * frees it. False at the deadline.
 */
bool runner_await_room(struct runner *runner, uint64_t arrival, bool is_new, int64_t deadline);

/* Takes note of a commit that has just been queued. Its fate is set, and its wakeup woken, once. */
void runner_track(struct runner *runner, struct sent_commit *commit, uint64_t sequence);

/* Call it when giving up on one whose fate is still unknown. */
void runner_forget(struct runner *runner, const struct sent_commit *commit);

#endif
