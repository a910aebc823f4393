/*
 * Tasks: work that is queued in the repository, and done by task gems. A task is attempted at least once, and
 * commits one result. It is an object like any other to store and refer to, but its slots are gempool's.
 */
#ifndef GEMPOOL_TASK_H
#define GEMPOOL_TASK_H

#include <gempool/app.h>

#define GEM_TASK_VALUE_LIMIT (1 << 20) /* bytes of a string or bytes that is an argument or a result */
#define GEM_TASK_ID_LIMIT 255          /* bytes */

typedef gem_value gem_task_step(gem_value input, void *data);

/* The options of gem_task_kind. Zero stands for the default. */
typedef struct gem_task_kind_options {
    void *data;
    /*
     * Runs first, on a thread of its own and outside any transaction: the place to wait for I/O. It is given
     * the argument, and what it returns is the handler's input. It can use objects only in gem_transact and
     * its kin (guard.h). Outside those, gem_alloc's memory lasts until the attempt ends.
     *
     * Once it has returned, its result is saved and later attempts run only the handler, even after
     * gem_retry_task. So raise here to have the step tried again, and return no pointers.
     */
    gem_task_step *forked;
    int64_t attempts;       /* before it is set aside; 5 */
    int64_t backoff_ms;     /* before the second attempt, doubling for each later one up to an hour; 1000 */
    int64_t timeout_ms;     /* for one attempt; the setting task-timeout */
    int64_t at_once;        /* how many of this kind one gem forks; the setting task-threads */
    int64_t queue_limit;    /* about how many may be queued; 1,000,000 */
    int64_t keep_ms;        /* how long one that succeeded is listed; a day */
    int64_t keep_failed_ms; /* how long one that was set aside is; 30 days */
    const char *resource;   /* the only task gem that runs this kind; any */
} gem_task_kind_options;

/*
 * gem_task_kind(app, name, handler, data, .attempts = 3, ...) declares a kind of task, in gem_app_init. The
 * handler runs in a transaction, again after a conflict, and its changes commit together with the result that
 * it returns. With the option forked it may be NULL, which keeps the input as the result.
 */
#define gem_task_kind(app, name, handler, ...)                                                               \
    gem_task_kind_with(app, name, handler, GEM_OPTIONS(gem_task_kind_options, .data = __VA_ARGS__))
void gem_task_kind_with(gem_app *app, const char *name, gem_task_step *handler,
                        const gem_task_kind_options *options, size_t size);

/* The options of gem_submit. */
typedef struct gem_submit_options {
    const char *kind;
    const char *id;          /* if a listed task has it, that task is returned instead; 128 random bits */
    int64_t run_at_ms;       /* not before this time, in milliseconds since 1970; now */
    int64_t delay_ms;        /* and not until this long after it */
    const char *application; /* the gem's own. A plain program must name one */
    bool *existed;           /* unless NULL, is set to whether an earlier task was returned */
} gem_submit_options;

/*
 * gem_submit("kind", argument, .delay_ms = 500, ...) queues a task, which exists only if this transaction
 * commits. Submitters do not conflict. Raises LimitError for a full queue, and UsageError for an unknown
 * kind, or for the id of the running task or of one with another kind or argument. Objects that this
 * transaction made are compared with the earlier argument's by their contents, as those were when it was
 * submitted.
 */
#define gem_submit(kind, ...) GEM_SUBMIT(kind, __VA_ARGS__, )
#define GEM_SUBMIT(name, argument, ...)                                                                      \
    gem_submit_with(GEM_VALUE(argument), GEM_OPTIONS(gem_submit_options, .kind = name, __VA_ARGS__))
gem_object *gem_submit_with(gem_value argument, const gem_submit_options *options, size_t size);

typedef enum gem_task_state {
    GEM_TASK_QUEUED, /* for its first attempt or a later one */
    GEM_TASK_RUNNING,
    GEM_TASK_DONE,
    GEM_TASK_FAILED /* set aside */
} gem_task_state;

/* The error of an attempt whose gem died or lost the stone, and that of a cancelled task. */
#define GEM_TASK_CRASHED "GemDied"
#define GEM_TASK_CANCELLED "Cancelled"

/* These raise TypeError for an object that is not a task. The first three also work in its forked step. */
const char *gem_task_id(gem_object *task); /* the same in every attempt: use it as an idempotency key */
const char *gem_task_kind_name(gem_object *task);
int64_t gem_task_attempts(gem_object *task); /* those begun so far, with any that a new stone cut short */
gem_task_state gem_task_state_of(gem_object *task);
gem_value gem_task_argument(gem_object *task);
gem_value gem_task_result(gem_object *task); /* nil until it is done */

/*
 * The class and message of the exception that ended its last failed attempt. NULL if none did, or it is done.
 */
const char *gem_task_error(gem_object *task);
const char *gem_task_error_message(gem_object *task);

/* The task that this thread is running, or NULL. */
gem_object *gem_current_task(void);

/*
 * The listed task with that id, or NULL; and a dict whose values are a kind's tasks in one state, to count or
 * scan but not to change or index. The queued are in the order they are due. A NULL application is the gem's
 * own.
 */
gem_object *gem_find_task(const char *application, const char *id);
gem_object *gem_list_tasks(const char *application, const char *kind, gem_task_state state);

/*
 * Sets a queued task aside; or queues one that was, with its attempts to make again. False in other states.
 */
bool gem_cancel_task(gem_object *task);
bool gem_retry_task(gem_object *task);

/*
 * Holds the reply back, once the request has committed, until the task is done or set aside; the gem serves
 * others meanwhile. then(request, task) makes the reply, as a handler in a new transaction. If timeout_ms or
 * the request's own timeout passes first, or then raises or cannot commit, the reply that the handler made
 * is sent, and the task goes on.
 */
void gem_await_task(gem_request *request, gem_object *task, int64_t timeout_ms, gem_sequel *then);

typedef enum gem_wait_outcome {
    GEM_WAIT_SUCCESS,  /* all are done */
    GEM_WAIT_FAILED,   /* all have ended, and some were set aside */
    GEM_WAIT_CRASHED,  /* and one of those for its gem's death */
    GEM_WAIT_TIMED_OUT /* some have not ended, and go on; also when the caller's gem is stopping */
} gem_wait_outcome;

/*
 * For a plain program or a service loop: commits the transaction, if there is one, waits for the tasks, and
 * takes a view that shows how they stand. Raises CommitConflict if the commit fails, and UsageError in a
 * request or a task.
 */
gem_wait_outcome gem_wait_for_tasks(gem_object *const *tasks, size_t count, int64_t timeout_ms);

#endif
