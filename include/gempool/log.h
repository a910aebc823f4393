/*
 * The object log: a persistent record of errors, deaths, conflicts and whatever the application adds, which
 * `gempool log` prints. Writing an entry is no part of any transaction. It cannot conflict, does not wait for
 * the stone, and is kept whether the transaction commits, aborts or runs again.
 */
#ifndef GEMPOOL_LOG_H
#define GEMPOOL_LOG_H

#include <gempool/value.h>

typedef enum gem_priority {
    GEM_LOG_TRACE,
    GEM_LOG_DEBUG,
    GEM_LOG_TRANSCRIPT,
    GEM_LOG_INFO,
    GEM_LOG_INTERACTION,
    GEM_LOG_WARNING,
    GEM_LOG_ERROR,
    GEM_LOG_FATAL
} gem_priority;

/* "trace", "debug" and so on; NULL for a number that is no priority. */
const char *gem_priority_name(gem_priority priority);

/* A label, a tag or an attached string is cut after this many bytes. */
#define GEM_LOG_TEXT_LIMIT 2000

/*
 * Adds an entry, with a printf label. A gem may call it at any time on any thread, and writes its text log
 * first. Another program needs a current session. Raises RangeError for a priority that is none.
 */
void gem_log(gem_priority priority, const char *format, ...) __attribute__((format(printf, 2, 3)));

/*
 * The same with a tag to filter by, or NULL, and a value. The entry gets a copy of an object as it is now,
 * three levels deep. Making that copy adds nothing to what the transaction has read.
 */
#define gem_log_object(priority, tag, value, ...)                                                            \
    gem_log_object_with(priority, tag, GEM_VALUE(value), __VA_ARGS__)
void gem_log_object_with(gem_priority priority, const char *tag, gem_value value, const char *format, ...)
    __attribute__((format(printf, 4, 5)));

/*
 * Entries reach the repository about a second after they are written. This waits until all that were written
 * before it are there, and on disk; the next view has them. It is for a plain session, and raises
 * RepositoryError if it fails.
 */
void gem_log_flush(void);

typedef struct gem_log_entry gem_log_entry;

/*
 * The entry with that id, the first after it, or the last before it; or NULL. Ids count up from 1, so 0 and
 * INT64_MAX start a walk. They read the current view, and never cause a conflict. The entry and its strings
 * hang from the talloc context owner, and talloc_free ends them sooner.
 */
gem_log_entry *gem_log_find(void *owner, int64_t id);
gem_log_entry *gem_log_after(void *owner, int64_t id);
gem_log_entry *gem_log_before(void *owner, int64_t id);

int64_t gem_log_id(const gem_log_entry *entry);
int64_t gem_log_time_ms(const gem_log_entry *entry); /* since 1970 */
int gem_log_pid(const gem_log_entry *entry);
gem_priority gem_log_priority(const gem_log_entry *entry);
const char *gem_log_label(const gem_log_entry *entry);
const char *gem_log_tag(const gem_log_entry *entry);    /* "" when there is none */
const char *gem_log_origin(const gem_log_entry *entry); /* NAME-PORT, or a program's name */

/*
 * The attached object itself, which the entry keeps from being collected. NULL if there is none, or if it was
 * not persistent by the time that the entry was stored.
 */
gem_object *gem_log_attached(const gem_log_entry *entry);

/*
 * All of the entry as a line of JSON, which docs/log.md describes: the copy of its value, its stack and its
 * request too. The second form reads the source files, to give the application's frames their lines.
 */
const char *gem_log_json(gem_log_entry *entry);
const char *gem_log_json_with_source(gem_log_entry *entry);

/* Removes an entry, as a change of the current transaction. Returns whether it was there. */
bool gem_log_remove(int64_t id);

#endif
