/* The server's exception handlers, which all application code runs under. */
#ifndef FCGI_WORKER_FAULTS_HANDLERS_H
#define FCGI_WORKER_FAULTS_HANDLERS_H

#include <gempool/guard.h>

#include "fcgi-worker/app/launch.h"

enum {
    WHERE_SIZE = 256
};

/* What some application code is being run for. */
struct activity {
    /* A few words for the log. It is only called when something goes wrong, perhaps in a signal handler. */
    void (*describe)(const void *subject, char *text, size_t size);
    const void *subject;
};

/* Takes the gem's settings. Call it before starting any thread. */
void handlers_configure(const struct launch *launch);

/*
 * Runs body(data) under the handlers, on any thread. Returns NULL if it returned, else the exception that
 * unwound it, as gem_guard does. It aborts nothing.
 */
const gem_exception *handlers_run(gem_callback *body, void *data, const char *where);
const gem_exception *handlers_run_for(gem_callback *body, void *data, const struct activity *activity);

/*
 * Logs an exception that the application may catch, from a cleanup that it has reached. If it comes to the
 * server's handlers as well, before or after, it is logged only once.
 */
void handlers_log_caught(const gem_exception *exception);

/* Describes what this thread is running. Safe in a signal handler. */
void handlers_describe(char *text, size_t size);

/* The options that a program gave, with zero for any that it was compiled too early to know. */
gem_protect_options handlers_read_options(gem_callback *body, const gem_protect_options *options,
                                          size_t size);

#endif
