/*
 * Tasks as they are stored (docs/storage.md). Each kind has a queue: four lists, one for each state. A list
 * is a dict whose keys sort by a time: when a task is due, when it began, or when it is to be forgotten.
 */
#ifndef FCGI_WORKER_TASKS_QUEUE_H
#define FCGI_WORKER_TASKS_QUEUE_H

#include <gempool/cursor.h>

#include "fcgi-worker/tasks/task_registry.h"

/* A dict of an application's queues by kind, or NULL. */
gem_object *queues_of(const char *application);

/* The kind's queue, or NULL; and the same, made if need be and given the kind's limits. */
gem_object *queue_find(const char *application, const char *kind);
gem_object *queue_declare(const char *application, const struct task_kind *kind);

gem_object *queue_list(gem_object *queue, gem_task_state state);

/* The listed task with that id, or NULL. */
gem_object *queue_find_task(const char *application, const char *id);

/* The time of the entry that a scan of a list is at. */
int64_t queue_time_at(gem_cursor *each);

/* A new queued task. Raises LimitError if the queue is full. */
gem_object *queue_add_task(gem_object *queue, const char *id, gem_value argument, int64_t due);

/* Returns the task, or raises TypeError. */
gem_object *task_checked(gem_object *task);
bool task_has_ended(gem_object *task);

struct claimant {
    uint64_t gem;
    bool in_series; /* the attempt follows another on its thread, or others are lined up to follow it */
};

/* Makes a queued task one of that gem's, and returns the number of this attempt. */
int64_t task_claim(gem_object *task, const struct task_kind *kind, struct claimant claimant);
uint64_t task_gem(gem_object *task);

/* Whether it still exists, and temporary object space has ample room to claim it. */
bool task_fits(gem_object *task);

/* Whether it is queued for its first attempt. Only that can be part of a series (series.h). */
bool task_is_untried(gem_object *task);

/* Whether a running task's attempt is part of a series. */
bool task_is_in_series(gem_object *task);

/* Whether its kind had a forked step in the code that last claimed it. */
bool task_has_forked_step(gem_object *task);

/* Whether the stone has been replaced since it was last claimed. */
bool task_has_new_stone(gem_object *task);

/*
 * Notes that its forked step has returned, with that result, or with NULL one that cannot be stored. The note
 * lasts until the task is done or forgotten, so that no later attempt runs the step again.
 */
void task_save_forked(gem_object *task, const gem_value *result);

/* Gives the result that was saved, or returns false. */
bool task_find_forked(gem_object *task, gem_value *result);

/* Whether that attempt of that gem's is still the one that may end the task. */
bool task_is_at(gem_object *task, uint64_t gem, int64_t attempt);

/* Whether its last attempt died with its gem, and the next is the last that it gets. */
bool task_is_suspect(gem_object *task, const struct task_kind *kind);

void task_succeed(gem_object *task, const struct task_kind *kind, gem_value result);

/* Queues it for a later attempt, or sets it aside and returns true. */
bool task_fail(gem_object *task, const struct task_kind *kind, const char *class_name, const char *message);

/* The same in a gem whose code lacks the kind. It goes by the attempts that the kind last had. */
bool task_fail_undeclared(gem_object *task, const char *class_name, const char *message);

/*
 * Queues it at once, and does not count the attempt against it. False, with nothing done, if that has been
 * done too often, or would run a forked step that may not run again.
 */
bool task_spare(gem_object *task, const struct task_kind *kind);

/* Takes an ended task off the lists. It lasts for as long as anything else refers to it. */
void task_forget(gem_object *task);

#endif
