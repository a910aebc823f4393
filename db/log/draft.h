/*
 * An entry being written, as a line of JSON in a mapping of its own. Nothing here calls malloc or takes a
 * lock, so it works in a signal handler and in a process whose heap is damaged. What does not fit is left
 * out, and the entry says so. In an array, the key is NULL.
 */
#ifndef DB_LOG_DRAFT_H
#define DB_LOG_DRAFT_H

#include <gempool/log.h>
#include <sys/types.h>

#include "db/log/secrets.h"

enum {
    DRAFT_LIMIT = 64 << 10,
    DRAFT_DEPTH = 16
};

struct draft {
    gem_priority priority;
    int64_t time;
    int64_t serial; /* with the time and the pid, it names the entry until that has an id */
    size_t size;
    int depth;
    int left_out; /* open levels that did not fit */
    bool cut;
    char closers[DRAFT_DEPTH];
    char masked[GEM_LOG_TEXT_LIMIT + sizeof "..."];
    char redacted[GEM_LOG_TEXT_LIMIT + sizeof "..."];
    struct secrets secrets;
    char text[DRAFT_LIMIT];
};

/* NULL if the machine is out of memory. */
struct draft *draft_new(gem_priority priority);
void draft_free(struct draft *draft);

/* The members that every entry has. The label is taken as it is: mask it first. */
void draft_head(struct draft *draft, pid_t pid, const char *origin, const char *tag, const char *label);

/* Opens an object, with '{', or an array, with '['. */
void draft_open(struct draft *draft, const char *key, char bracket);
void draft_close(struct draft *draft);

void draft_number(struct draft *draft, const char *key, int64_t number);
void draft_double(struct draft *draft, const char *key, double real);
void draft_literal(struct draft *draft, const char *key, const char *json);

/* Text of gempool's own. */
void draft_text(struct draft *draft, const char *key, const char *text);

/*
 * These mask known secrets, and the whole value if its key is a secret's name. They are for text from the
 * request, from the application and from a stack's variable, which are redacted to different degrees.
 */
void draft_request_text(struct draft *draft, const char *key, const char *text);
void draft_users_text(struct draft *draft, const char *key, const void *bytes, size_t size);
void draft_variable(struct draft *draft, const char *key, const char *value);

/* The application's text, masked, redacted and cut. It lasts until the next call, or one of those three. */
const char *draft_mask(struct draft *draft, const void *bytes, size_t size);

/* Closes what is open, and returns the line. */
struct slice draft_finish(struct draft *draft);

#endif
