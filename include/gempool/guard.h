/*
 * Running code under the server's handlers, and in transactions. A gem does both for each request and task;
 * these are for service loops, threads and plain programs, and for a part of a request that may fail alone.
 *
 * By default Error, AlmostOutOfMemory and AlmostOutOfStack are logged and unwind. Warning, Halt, Breakpoint
 * and Break are logged and resume. TransactionBacklog aborts if there is no transaction, and resumes.
 */
#ifndef GEMPOOL_GUARD_H
#define GEMPOOL_GUARD_H

#include <gempool/app.h>
#include <gempool/exception.h>

/*
 * Replaces the handler of a class and its kinds, in the server of that name, or with NULL in every server of
 * this application. Call it in gem_app_init. The nearest class is asked first, and for one class the named
 * server's handler. GEM_PASS asks the next, and at last the default, which is the only one that logs. If a
 * handler raises, both exceptions are logged and the stack unwinds. It runs on the thread that signalled.
 */
void gem_handle(gem_app *app, const char *server, const char *class_name, gem_exception_handler *handler,
                void *data);

/* The options of gem_protect. Each is optional, and each callback is given data. */
typedef struct gem_protect_options {
    void *data;
    /* GEM_LIST(...): what to handle, leaving the rest to guards further out. All, if NULL. */
    const char *const *exceptions;
    /* Runs where the exception was signalled, once a handler has chosen to unwind. */
    void (*before_unwind)(const gem_exception *exception, void *data);
    /* Runs last, however the body ends. */
    gem_callback *ensure;
    /* For gem_protect_transaction: see gem_transact_or. Without it, a conflict is a CommitConflict. */
    gem_callback *on_conflict;
} gem_protect_options;

/*
 * gem_protect(body, data, .ensure = close_file, ...) runs body(data) under the server's handlers. It returns
 * as gem_guard does, and like it aborts nothing and lets a request's refusal or rerun through.
 */
#define gem_protect(body, ...) gem_protect_with(body, GEM_OPTIONS(gem_protect_options, .data = __VA_ARGS__))
const gem_exception *gem_protect_with(gem_callback *body, const gem_protect_options *options, size_t size);

/*
 * The same around a transaction, which commits if the body returns and aborts if it unwinds. It is not
 * re-entrant: in a request, in another of these transactions or after gem_begin in manual mode, it raises
 * UsageError in its caller.
 */
#define gem_protect_transaction(body, ...)                                                                   \
    gem_protect_transaction_with(body, GEM_OPTIONS(gem_protect_options, .data = __VA_ARGS__))
const gem_exception *gem_protect_transaction_with(gem_callback *body, const gem_protect_options *options,
                                                  size_t size);

/*
 * Runs body(data) and commits, beginning a transaction first if the session is outside one. If the body
 * unwinds, it aborts. After a conflict or a veto it aborts too, and raises CommitConflict, whose message
 * lists the first conflicts. It raises UsageError in a request or in another's body. In forked work it
 * holds the transaction mutex, and runs the body again after a new stone or a refusal of writes. Changes that
 * were made outside a transaction raise UsageError, and are dropped.
 */
void gem_transact(gem_callback *body, void *data);

/*
 * The same, but a failed commit returns false. Before the abort it calls on_conflict(data), unless that is
 * NULL, which can read the conflicts (conflict.h). To store them, copy them out and start another transaction
 * once this has returned.
 */
bool gem_transact_or(gem_callback *body, gem_callback *on_conflict, void *data);

#endif
