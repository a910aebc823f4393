/* Leaving a function without an exception: how a refusal or a rerun gets past the application's guards. */
#ifndef DB_CORE_EXCEPTION_H
#define DB_CORE_EXCEPTION_H

#include <gempool/exception.h>

/* Runs body(data). Returns true if it returned, false if it called escape(tag). The tag is any address. */
bool escapable(const void *tag, gem_callback *body, void *data);

/* Unwinds to the innermost escapable() with this tag, running cleanups. With none, it raises UsageError. */
_Noreturn void escape(const void *tag);

/* Logs an exception as an error, after a few words on where it happened. */
void exception_log(const gem_exception *exception, const char *where);

#endif
