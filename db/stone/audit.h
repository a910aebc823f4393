/* Assertions of the rules that db/stone/README.md numbers. */
#ifndef DB_STONE_AUDIT_H
#define DB_STONE_AUDIT_H

#include <stdbool.h>

#include "db/core/log.h"

/* Set by configure --enable-debug. The static analyser is shown the audits too. */
#if !defined(GEMPOOL_DEBUG) && defined(__clang_analyzer__)
#define GEMPOOL_DEBUG 1
#elif !defined(GEMPOOL_DEBUG)
#define GEMPOOL_DEBUG 0
#endif

/*
 * Checked in every build. The stone exits before it can store or acknowledge anything that follows from the
 * broken rule, and its replacement recovers from the disk.
 */
#define REQUIRE(condition)                                                                                   \
    ((condition) ? (void)0 : log_fatal("%s:%d: the stone broke its rule %s", __FILE__, __LINE__, #condition))

/* Checked only in debug builds. It aborts, so that a sanitizer or a core file has the stack. */
#define AUDIT(condition)                                                                                     \
    (!GEMPOOL_DEBUG || (condition)                                                                           \
         ? (void)0                                                                                           \
         : (log_error("%s:%d: the stone failed its audit: %s", __FILE__, __LINE__, #condition), abort()))

#endif
