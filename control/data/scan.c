/* Buffers one answer of a survey (db/session/survey.h) at a time, and fetches large records one by one. */
#include "control/data/scan.h"

#include <unistd.h>

#include "control/base/failure.h"
#include "control/base/files.h"
#include "control/base/progress.h"
#include "control/base/text.h"
#include "control/disk/inspection.h"
#include "db/core/log.h"
#include "db/transaction/condemned.h"

enum {
    CACHE_SIZE = 16 << 20
};

struct session_call {
    gem_session *session;
    gem_callback *body;
    void *data;
};

void scan_log_in(gem_session *session)
{
    gem_use(session);
    if (!session_login(session))
        gem_raise(GEM_REPOSITORY_ERROR, "cannot log in: %s", link_failure(session->link));
    gem_begin();
    gem_set_option(GEM_OPTION_CACHE_SIZE, CACHE_SIZE);
    gem_set_option(GEM_OPTION_SPACE_SIZE, (int64_t)(4 * RECORD_LIMIT));
}

static void log_in_and_run(void *data)
{
    const struct session_call *call = data;

    scan_log_in(call->session);
    call->body(call->data);
}

static bool guard(gem_callback *body, void *data)
{
    const gem_exception *exception = gem_guard(body, NULL, data);

    progress_end();
    if (exception == NULL)
        return true;
    if (gem_exception_is(exception, GEM_VIEW_LOST))
        return FAIL("the stone was lost meanwhile: try again");

    const char *hint = gem_exception_hint(exception);
    return FAIL("%s%s%s", gem_exception_message(exception), hint[0] != '\0' ? "; " : "", hint);
}

bool scan_in_session(const char *home, const char *label, gem_callback *body, void *data)
{
    gem_session *session = session_new(NULL, home, label);
    const char *path = scan_temporary_folder(session);
    int folder = folder_open(session, path);
    bool done = folder >= 0 ? holds_repository(folder) : access(path, F_OK) == 0;

    session->link->starts_stone = true;
    done = done ? guard(log_in_and_run, &(struct session_call){session, body, data})
                : FAIL("there is no repository in %s", home);
    talloc_free(session);
    return done;
}

const char *scan_temporary_folder(gem_session *session)
{
    return text_format(session, "%s/data", session->link->home);
}

static void keep(void *data, struct key key, struct slice record)
{
    struct record_scan *scan = data;

    write_key(&scan->batch, key);
    buffer_add_byte(&scan->batch, record.data == NULL);
    write_sized(&scan->batch, record);
}

static int end_scan(struct record_scan *scan)
{
    record_release(scan->large);
    return 0;
}

struct record_scan *scan_new(struct range range, enum survey_depth depth)
{
    gem_session *session = session_current();
    struct record_scan *scan = must(talloc(session, struct record_scan));

    *scan = (struct record_scan){
        .transaction = transaction_current(), .depth = depth, .batch.owner = scan, .key = KEY_END};
    scan->survey =
        survey_new(scan, &scan->transaction->view, depth == SURVEY_RECORDS ? SURVEY_KEYS : depth, keep, scan);
    survey_add(scan->survey, range);
    talloc_set_destructor(scan, end_scan);
    return scan;
}

static bool fill(struct record_scan *scan)
{
    while (scan->unread.left == 0 && survey_pending(scan->survey) > 0) {
        if (scan->doing != NULL)
            progress_show(scan->doing, scan->count, 0);
        buffer_clear(&scan->batch);
        survey_step(scan->survey);
        scan->unread = reader_of(buffer_slice(&scan->batch));
    }
    return scan->unread.left > 0;
}

bool scan_next(struct record_scan *scan)
{
    record_release(scan->large);
    scan->large = NULL;
    while (fill(scan)) {
        uint64_t last = scan->key.id;
        scan->key = read_key(&scan->unread);

        bool large = read_byte(&scan->unread) != 0;
        scan->record = read_sized(&scan->unread);
        scan->new_id = scan->key.id != last;
        if (scan->new_id) {
            scan->highest_id = scan->key.id;
            scan->condemned = object_condemned(scan->transaction, scan->key.id);
        }
        if (scan->condemned)
            continue;
        if (large && scan->depth == SURVEY_RECORDS) {
            scan->large = record_hold(records_get(scan->transaction, scan->key, READ_UNCHECKED));
            scan->record = scan->large != NULL ? record_slice(scan->large) : scan->record;
        }
        scan->count++;
        return true;
    }
    return false;
}
