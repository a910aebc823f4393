/* Keeps one answer of a survey at a time, and fetches each large record when its turn comes. */
#include "control/data/scan.h"

#include <unistd.h>

#include "control/base/failure.h"
#include "control/base/files.h"
#include "control/base/progress.h"
#include "control/base/text.h"
#include "control/disk/check.h"
#include "db/core/log.h"
#include "db/transaction/condemned.h"

enum {
    CACHE_SIZE = 16 << 20
};

struct visit {
    gem_session *session;
    gem_callback *body;
    void *data;
};

void tour_log_in(gem_session *session)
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
    const struct visit *visit = data;

    tour_log_in(visit->session);
    visit->body(visit->data);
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

bool tour_session(const char *home, const char *label, gem_callback *body, void *data)
{
    gem_session *session = session_new(NULL, home, label);
    const char *path = tour_folder(session);
    int folder = folder_open(session, path);
    bool done = folder >= 0 ? holds_repository(folder) : access(path, F_OK) == 0;

    session->link->starts_stone = true;
    done = done ? guard(log_in_and_run, &(struct visit){session, body, data})
                : FAIL("there is no repository in %s", home);
    talloc_free(session);
    return done;
}

const char *tour_folder(gem_session *session)
{
    return text_format(session, "%s/data", session->link->home);
}

static void keep(void *data, struct key key, struct slice record)
{
    struct tour *tour = data;

    write_key(&tour->page, key);
    buffer_add_byte(&tour->page, record.data == NULL);
    write_sized(&tour->page, record);
}

static int end_tour(struct tour *tour)
{
    record_release(tour->large);
    return 0;
}

struct tour *tour_new(struct range range, enum survey_depth depth)
{
    gem_session *session = session_current();
    struct tour *tour = must(talloc(session, struct tour));

    *tour = (struct tour){
        .transaction = transaction_current(), .depth = depth, .page.owner = tour, .key = KEY_END};
    tour->survey =
        survey_new(tour, &tour->transaction->view, depth == SURVEY_RECORDS ? SURVEY_KEYS : depth, keep, tour);
    survey_add(tour->survey, range);
    talloc_set_destructor(tour, end_tour);
    return tour;
}

static bool fill(struct tour *tour)
{
    while (tour->unread.left == 0 && survey_pending(tour->survey) > 0) {
        if (tour->doing != NULL)
            progress_show(tour->doing, tour->count, 0);
        buffer_clear(&tour->page);
        survey_step(tour->survey);
        tour->unread = reader_of(buffer_slice(&tour->page));
    }
    return tour->unread.left > 0;
}

bool tour_next(struct tour *tour)
{
    record_release(tour->large);
    tour->large = NULL;
    while (fill(tour)) {
        uint64_t last = tour->key.id;
        tour->key = read_key(&tour->unread);

        bool large = read_byte(&tour->unread) != 0;
        tour->record = read_sized(&tour->unread);
        tour->new_id = tour->key.id != last;
        if (tour->new_id) {
            tour->highest_id = tour->key.id;
            tour->condemned = object_condemned(tour->transaction, tour->key.id);
        }
        if (tour->condemned)
            continue;
        if (large && tour->depth == SURVEY_RECORDS) {
            tour->large = record_hold(records_get(tour->transaction, tour->key, READ_SETTLED));
            tour->record = tour->large != NULL ? record_slice(tour->large) : tour->record;
        }
        tour->count++;
        return true;
    }
    return false;
}
