/*
 * Why a commit failed. The list describes the current session's last gem_commit, gem_continue or
 * gem_check_conflicts, and is emptied by the next of those and by an abort. A very long one is cut short.
 */
#ifndef GEMPOOL_CONFLICT_H
#define GEMPOOL_CONFLICT_H

#include <gempool/value.h>

typedef enum gem_result {
    GEM_RESULT_NONE, /* no commit has been tried since the last abort */
    GEM_RESULT_READ_ONLY,
    GEM_RESULT_SUCCESS,
    GEM_RESULT_FAILURE,
    GEM_RESULT_RC_FAILURE,         /* every conflict is Rc-Write-Write */
    GEM_RESULT_DEPENDENCY_FAILURE, /* every conflict is Write-Dependency */
    GEM_RESULT_VETOED              /* by a before-commit hook */
} gem_result;

gem_result gem_commit_result(void);

typedef enum gem_conflict_kind {
    GEM_WRITE_WRITE,      /* another commit wrote an object that this one writes, even with an equal value */
    GEM_READ_WRITE,       /* or one that it read (if serializable, or strongly), or has a dirty lock on */
    GEM_WRITE_DEPENDENCY, /* or something that the upkeep of an index relied on */
    GEM_WRITE_READ_LOCK,  /* it writes an object that is read-locked, even by this session */
    GEM_WRITE_WRITE_LOCK, /* or write-locked by another */
    GEM_RC_WRITE_WRITE    /* a dict's key, a queue's element, a counter's floor or a bag's count */
} gem_conflict_kind;

/* "Write-Write", "Write-ReadLock" and so on. */
const char *gem_conflict_name(gem_conflict_kind kind);

/* Asks what conflicts a commit would meet now, and returns how many. It changes nothing. */
size_t gem_check_conflicts(void);

/* The conflicts, numbered from 0. A number past the end raises RangeError. */
size_t gem_conflict_count(void);
gem_conflict_kind gem_conflict_kind_at(size_t number);
gem_object *gem_conflict_object_at(size_t number); /* for an index, its collection */
const char *gem_conflict_class_at(size_t number);  /* "" if the object is not in this view */
gem_value gem_conflict_key_at(size_t number);      /* a dict's key or a bag's element; otherwise nil */

#endif
