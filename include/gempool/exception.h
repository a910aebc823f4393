/*
 * Exceptions: how faults are reported. Expected outcomes, such as a conflict or a missing key, are return
 * values.
 *
 * An exception has a class, a message and perhaps a hint. Handlers run where it was raised, innermost first,
 * before the stack unwinds. An error that no handler takes is printed, and ends the program with status 1.
 */
#ifndef GEMPOOL_EXCEPTION_H
#define GEMPOOL_EXCEPTION_H

#include <stdbool.h>

typedef struct gem_exception gem_exception;

/* Classes are names. Every class is a kind of Exception, and a name of your own is a kind of Error. */
#define GEM_EXCEPTION "Exception"
#define GEM_ERROR "Error"
#define GEM_TYPE_ERROR "TypeError"             /* a value or object of the wrong type */
#define GEM_RANGE_ERROR "RangeError"           /* an index or a number out of range */
#define GEM_LIMIT_ERROR "LimitError"           /* past a stated limit */
#define GEM_USAGE_ERROR "UsageError"           /* a call that is not allowed here or now */
#define GEM_DEAD_OBJECT "DeadObject"           /* a handle on an object that is not in the view */
#define GEM_DUPLICATE_KEY "DuplicateKey"       /* a unique index already has the key */
#define GEM_VALIDATION_ERROR "ValidationError" /* a record would break its collection's declaration */
#define GEM_STILL_REFERENCED "StillReferenced" /* a ref refuses the deletion of its record */
#define GEM_OUT_OF_MEMORY "OutOfMemory"        /* temporary object space is used up */
#define GEM_COMMIT_CONFLICT "CommitConflict"   /* gem_transact could not commit */
#define GEM_TIMEOUT "Timeout"                  /* a request or task has run past its timeout */
#define GEM_REPOSITORY_ERROR "RepositoryError" /* the repository cannot be reached or read */
#define GEM_VIEW_LOST "RepositoryViewLost"     /* a RepositoryError: abort, then try again */
#define GEM_UNWRITABLE "RepositoryUnwritable"  /* a RepositoryError: its disk is full, or it is damaged */
#define GEM_NOTIFICATION "Notification"        /* not errors: execution can resume, and does if unhandled */
#define GEM_WARNING "Warning"                  /* a Notification */
#define GEM_HALT "Halt"                        /* a Notification: signal it to save the stack and go on */
#define GEM_BREAKPOINT "Breakpoint"            /* a Notification, used in the same way */
#define GEM_BREAK "Break"                      /* a Notification: the operator sent the gem SIGUSR1 */
#define GEM_ALMOST_OUT_OF_STACK "AlmostOutOfStack"   /* a Notification: the stack is past stack-depth */
#define GEM_ALMOST_OUT_OF_MEMORY "AlmostOutOfMemory" /* a Notification: the space passed its threshold */
#define GEM_TRANSACTION_BACKLOG "TransactionBacklog" /* a Notification: the view is holding up the stone */

/* Raises an exception, with a printf message. It cannot be resumed. */
_Noreturn void gem_raise(const char *class_name, const char *format, ...)
    __attribute__((format(printf, 2, 3)));

/* The same, with a hint that tells the reader what to do about it. */
_Noreturn void gem_raise_hint(const char *class_name, const char *hint, const char *format, ...)
    __attribute__((format(printf, 3, 4)));

/* Signals an exception that can be resumed. Returns if a handler resumes it, or if none takes it. */
void gem_signal(const char *class_name, const char *format, ...) __attribute__((format(printf, 2, 3)));

const char *gem_exception_class(const gem_exception *exception);
const char *gem_exception_message(const gem_exception *exception);
const char *gem_exception_hint(const gem_exception *exception); /* "" when there is none */

/* Whether the exception is of that class, or of a kind of it. */
bool gem_exception_is(const gem_exception *exception, const char *class_name);

typedef enum gem_handling {
    GEM_PASS,   /* leave it to the next handler out */
    GEM_UNWIND, /* abandon the guarded function */
    GEM_RESUME  /* return from gem_signal; for a raised exception, the same as GEM_UNWIND */
} gem_handling;

typedef void gem_callback(void *data);
typedef gem_handling gem_exception_handler(const gem_exception *exception, void *data);

/*
 * Runs body(data), offering its exceptions to handler(exception, data). A NULL handler unwinds on every Error
 * and passes the rest. Returns NULL if the body returned, else the exception that unwound it, which lasts
 * until another guard in this thread unwinds. Unwinding does not abort the transaction. A request's refusal
 * or rerun is not an exception, and passes through every guard.
 */
const gem_exception *gem_guard(gem_callback *body, gem_exception_handler *handler, void *data);

/* Runs body(data), then cleanup(data), however the body ends. */
void gem_ensure(gem_callback *body, gem_callback *cleanup, void *data);

/*
 * Whether the request or task that this thread is running has passed its timeout. It costs a load, so a long
 * loop can ask on every turn. Once it is true, nothing commits: return or raise, and the gem lives on.
 */
bool gem_timed_out(void);

#endif
