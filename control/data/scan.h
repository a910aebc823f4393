/* Going through a repository's records in the order of their keys, in bounded memory. */
#ifndef CONTROL_DATA_SCAN_H
#define CONTROL_DATA_SCAN_H

#include "db/session/survey.h"
#include "db/transaction/transaction.h"

/*
 * Runs body(data) in a session of its own, in one transaction on the repository that the home must already
 * have. False, with a failure(), if it raised. What hangs from the session is freed.
 */
bool scan_in_session(const char *home, const char *label, gem_callback *body, void *data);

/* Logs a new session in, and makes it the current one, in a transaction. It may raise. */
void scan_log_in(gem_session *session);

/* The folder for the session's temporary files. */
const char *scan_temporary_folder(gem_session *session);

struct record_scan {
    /* These two last until the next step. */
    struct key key;
    struct slice record;
    bool new_id;         /* this is the first record with its id */
    uint64_t highest_id; /* so far, including objects that the collector is deleting */
    int64_t count;
    const char *doing; /* if set, the count is shown as progress */

    struct transaction *transaction;
    struct survey *survey;
    enum survey_depth depth;
    struct buffer batch;
    struct reader unread;
    struct record *large;
    bool condemned;
};

/*
 * A scan of a range of the current session's view. It skips the objects that the collector is deleting. With
 * SURVEY_OBJECTS, it gives reliably only the key of each object's first record. The session may be used
 * between steps, which a bare survey does not allow.
 */
struct record_scan *scan_new(struct range range, enum survey_depth depth);

/* False at the end. It may raise. */
bool scan_next(struct record_scan *scan);

#define EVERYTHING ((struct range){key_of(0), KEY_END})

#endif
