/* Going through a repository's records in the order of their keys, in bounded memory. */
#ifndef CONTROL_DATA_SCAN_H
#define CONTROL_DATA_SCAN_H

#include "db/session/survey.h"
#include "db/transaction/transaction.h"

/*
 * Runs body(data) in a session of its own, in one transaction on the repository that the home must already
 * have. False, with a failure(), if it raised. What hangs from the session is freed.
 */
bool tour_session(const char *home, const char *label, gem_callback *body, void *data);

/* Logs a new session in, and makes it the current one, in a transaction. It may raise. */
void tour_log_in(gem_session *session);

/* The folder for the session's temporary files. */
const char *tour_folder(gem_session *session);

struct tour {
    /* These two last until the next step. */
    struct key key;
    struct slice record;
    bool new_id;         /* the last record, if any, had another */
    uint64_t highest_id; /* so far, counting the condemned */
    int64_t count;
    const char *doing; /* if set, the count is shown as progress */

    struct transaction *transaction;
    struct survey *survey;
    enum survey_depth depth;
    struct buffer page;
    struct reader unread;
    struct record *large;
    bool condemned;
};

/*
 * A tour of a range of the current session's view, which passes over the objects that the collector has
 * condemned. With SURVEY_OBJECTS, only the keys of first records can be counted on. Unlike in a survey, the
 * session can be used between steps.
 */
struct tour *tour_new(struct range range, enum survey_depth depth);

/* False at the end. It may raise. */
bool tour_next(struct tour *tour);

#define EVERYTHING ((struct range){key_of(0), KEY_END})

#endif
