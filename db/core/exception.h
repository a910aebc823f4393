/* Leaving a function without an exception: how a refusal or a rerun gets past the application's guards. */
#ifndef DB_CORE_EXCEPTION_H
#define DB_CORE_EXCEPTION_H

#include <gempool/exception.h>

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

/* Runs body(data). Returns true if it returned, false if it called escape(tag). The tag is any address. */
bool escapable(const void *tag, gem_callback *body, void *data);

/* Unwinds to the innermost escapable() with this tag, running cleanups. With none, it raises UsageError. */
_Noreturn void escape(const void *tag);

/* Logs an exception as an error, after a few words on where it happened. */
void exception_log(const gem_exception *exception, const char *where);

#endif
