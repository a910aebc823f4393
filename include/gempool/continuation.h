/*
 * Continuation transactions: work that spans many transactions or requests, stays invisible to everyone else,
 * and is at last committed as it stood at any point, or rolled back.
 *
 * Each sub-transaction that writes leaves a page, known by its timestamp. A page lies on top of the one that
 * it was made from, so writing from an older timestamp starts another future, and every page stays readable.
 *
 * All of these functions are part of the ordinary transaction around them: what they do stands if that
 * commits. So two transactions that both add a page to one continuation, or end it, conflict.
 */
#ifndef GEMPOOL_CONTINUATION_H
#define GEMPOOL_CONTINUATION_H

#include <gempool/exception.h>
#include <gempool/value.h>

/* A handle, valid in any session. Using one that has ended or expired raises DeadObject. */
typedef struct gem_continuation gem_continuation;

/* The options of gem_new_continuation. */
typedef struct gem_continuation_options {
    const char *name; /* shared by the whole repository. One in use raises UsageError */
    bool locking;     /* what a writing sub-transaction touches stays locked, so the final commit meets no
                         conflict */
    bool transient;   /* it is rolled back when the stone stops or dies */
} gem_continuation_options;

/* gem_new_continuation(name, .locking = true, ...) begins one. */
#define gem_new_continuation(...)                                                                            \
    gem_new_continuation_with(GEM_OPTIONS(gem_continuation_options, .name = __VA_ARGS__))
gem_continuation *gem_new_continuation_with(const gem_continuation_options *options, size_t size);

/* The open continuation of that name, or NULL. */
gem_continuation *gem_find_continuation(const char *name);

/* The timestamp at which it began, and that of its newest page: the same until it has one. */
int64_t gem_continuation_start(gem_continuation *handle);
int64_t gem_continuation_latest(gem_continuation *handle);

/* Whether a timestamp is from its start to now. The functions below raise RangeError for any other. */
bool gem_continuation_covers(gem_continuation *handle, int64_t timestamp);

/* In place of a timestamp: the newest page, over the repository as it is now. */
#define GEM_LATEST (-1)

/*
 * Runs body(data) as a sub-transaction, which sees the whole repository as it was at a timestamp, under the
 * last page made by then. It does not see the changes or the new objects of the transaction around it, nor
 * does that see its own. It may nest transactions. If it is unwound, it leaves nothing.
 *
 * If it wrote, the result is the timestamp of its new page. If not, it is the timestamp given, or for
 * GEM_LATEST the newest page's. Only with locking can it be 0: what it touched has changed since that
 * timestamp, conflict.h says what, and there is no page.
 */
int64_t gem_within(gem_continuation *handle, int64_t timestamp, gem_callback *body, void *data);

/*
 * In a sub-transaction: the continuation's object park, a dict for its working objects. Those that nothing
 * else leads to are discarded when the continuation ends.
 */
gem_object *gem_park(void);

/*
 * Ends the continuation, and makes the changes that led to the page at a timestamp this transaction's own.
 * Before the first page there are none. Each change is checked from the view it was made on, and so is what
 * a serializable sub-transaction read. On false nothing has happened, and conflict.h lists the conflicts.
 */
bool gem_commit_continuation(gem_continuation *handle, int64_t timestamp);

/* Ends the continuation, and discards its pages. */
void gem_roll_back_continuation(gem_continuation *handle);

/* The timestamp of this transaction's view. Timestamps are positive, and below 2 to the 53rd. */
int64_t gem_timestamp(void);

/* The timestamp of a time, in milliseconds since 1970; 0 if the setting retention has not kept it. */
int64_t gem_timestamp_of_time(int64_t time_ms);

/*
 * Runs body(data) on a read-only view of the repository at a timestamp. Raises RangeError if that is not
 * retained, and afterwards UsageError if the body changed a persistent object.
 */
void gem_as_of(int64_t timestamp, gem_callback *body, void *data);

#endif
