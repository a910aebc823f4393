/* Leaving a function without an exception: how a refusal or a rerun gets past the application's guards. */
#ifndef DB_CORE_EXCEPTION_H
#define DB_CORE_EXCEPTION_H

#include <gempool/exception.h>
#include <setjmp.h>

struct gem_exception {
    char class_name[64];
    char message[768];
    char hint[256];
    bool resumable;
};

/* The class that a class is a kind of; NULL for Exception. */
const char *exception_parent(const char *class_name);

/* In a handler: the exception whose own handler raised the present one, or NULL. */
const gem_exception *exception_interrupted(void);

/* In a cleanup that unwinding has reached: its exception, or NULL for an escape. */
const gem_exception *exception_unwinding(void);

/* Whether a guard other than a barrier lies between here and the innermost escapable() with this tag. */
bool exception_is_guarded_within(const void *tag);

/* Runs body(data). Returns true if it returned, false if it called escape(tag). The tag is any address. */
bool escapable(const void *tag, gem_callback *body, void *data);

/* Unwinds to the innermost escapable() with this tag, running cleanups. With none, it raises UsageError. */
_Noreturn void escape(const void *tag);

/*
 * For an interpreter, whose frames must not be jumped over. A barrier is a guard at which all unwinding
 * stops, escapes too. It then stays in force, and control goes to its landing, which the body may move at any
 * time.
 */
struct barrier {
    sigjmp_buf *landing;
    gem_exception_handler *handler;
    struct frame *bound_for; /* where the unwinding would have gone on to, if not to the barrier itself */
    bool has_exception;
    gem_exception exception;
};

void barrier_run(struct barrier *barrier, gem_callback *body, void *data);

/* Once barrier_run has returned: goes on to bound_for. */
_Noreturn void barrier_go_on(const struct barrier *barrier);

/* Gives this stack a place of its own for what gem_guard returns, which must outlast other stacks' guards. */
void exception_catch_into(gem_exception *room);

/* Logs an exception as an error, after a few words on where it happened. */
void exception_log(const gem_exception *exception, const char *where);

#endif
