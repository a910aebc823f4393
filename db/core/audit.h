/* Assertions of the rules that db/stone/README.md and db/session/README.md number. */
#ifndef DB_CORE_AUDIT_H
#define DB_CORE_AUDIT_H

#include <stdbool.h>
#include <stdlib.h>

#include "db/core/log.h"

/* Set by configure --enable-debug. The static analyser is shown the audits too. */
#if !defined(GEMPOOL_DEBUG) && defined(__clang_analyzer__)
#define GEMPOOL_DEBUG 1
#elif !defined(GEMPOOL_DEBUG)
#define GEMPOOL_DEBUG 0
#endif

/*
 * Checked in every build. The process exits before it can store or acknowledge anything that follows from the
 * broken rule, and its replacement starts from what is on disk.
 */
#define REQUIRE(condition)                                                                                   \
    ((condition) ? (void)0 : log_fatal("%s:%d: a rule is broken: %s", __FILE__, __LINE__, #condition))

/* Checked only in debug builds. It aborts, so that a sanitizer or a core file has the stack. */
#define AUDIT(condition)                                                                                     \
    (!GEMPOOL_DEBUG || (condition)                                                                           \
         ? (void)0                                                                                           \
         : (log_error("%s:%d: an audit failed: %s", __FILE__, __LINE__, #condition), abort()))

#endif
