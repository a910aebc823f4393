/* Fills new indexes: at once, or in steps. */
#include "db/objects/builds.h"

#include <gempool/cursor.h>

#include <inttypes.h>
#include <stdio.h>

#include "db/core/log.h"
#include "db/core/value.h"
#include "db/objects/elements.h"
#include "db/objects/placement.h"
#include "db/objects/system_objects.h"
#include "db/objects/trial.h"

#define BUILDS "indexes being built"

enum {
    STEP_BYTES = 1 << 20,      /* of temporary object space */
    WORDS_STEP_BYTES = 1 << 19 /* postings are small, and nearly each goes to another page */
};

void (*builds_wanted)(void);

static int64_t size_of(struct transaction *transaction, uint64_t collection)
{
    return record_sum(records_get(transaction, tagged_key(collection, SUBKEY_SIZE), READ_UNCHECKED));
}

static struct range range_to_enter(struct transaction *transaction, const struct index *index,
                                   struct held_key *room)
{
    struct range rest = range_of_elements(index->collection);
    const struct record *record = records_get(transaction, build_position_key(index->id), READ_UNCHECKED);

    if (record != NULL) {
        gem_value next = element_value(GEM_DICT, record);
        rest.from = key_hold(room, (struct key){index->collection, next.bytes, next.size});
    }
    return rest;
}

/* Enters elements until either limit, and notes where it stopped. Returns whether that was the end. */
static bool enter_some(struct transaction *transaction, const struct index *index, size_t elements,
                       size_t bytes)
{
    size_t used = gem_space_used();
    struct held_key next;
    struct held_key at;
    struct range rest = range_to_enter(transaction, index, &next);

    for (size_t count = 0; records_seek(transaction, rest, false, &at, READ_UNCHECKED) != NULL; count++) {
        if (count == elements || (count > 0 && gem_space_used() > used && gem_space_used() - used > bytes)) {
            records_put_values(transaction, build_position_key(index->id),
                               (gem_value[]){gem_bytes(at.bytes, at.key.size)}, 1);
            return false;
        }
        rest.from = key_hold_next(&next, at.key);
        upkeep_enter(transaction, index, at.key);
    }
    return true;
}

bool builds_step_and_log(void *data, size_t elements, const char **failure)
{
    bool more = builds_step(transaction_current(), elements, failure);

    (void)data;
    if (*failure != NULL)
        log_error("%s", *failure);
    *failure = NULL;
    return more;
}

static void run_builds(void *data)
{
    run_in_small_commits(builds_step_and_log, data);
}

/* The commit stands whatever happens here, and someone else will go on with the build. */
static void build_after_commit(void)
{
    const gem_exception *exception = gem_guard(run_builds, NULL, NULL);

    if (exception != NULL)
        log_warning("an index is still being built: %s", gem_exception_message(exception));
}

static void ask_for_steps(struct transaction *transaction)
{
    if (!transaction->session->link->pipelined)
        transaction->root->after_commit = build_after_commit;
    else if (builds_wanted != NULL)
        builds_wanted();
}

void build_begin(struct transaction *transaction, struct index *index)
{
    int64_t size = size_of(transaction, index->collection);

    if (size > 0 && !index->of_words)
        index_try(transaction, index, size, NULL);
    if (size <= BUILD_AT_ONCE && (size == 0 || !index->of_words)) {
        for (enum subkey_tag tag = SUBKEY_INTEGER; tag < SUBKEY_AFTER_ELEMENTS; tag++)
            records_rely_on(transaction, tagged_key(index->collection, tag), RELY_ON_PREFIX);
        enter_some(transaction, index, SIZE_MAX, SIZE_MAX);
        return;
    }
    index->building = true;
    index_store(transaction, index);
    gem_set(system_object("", BUILDS, gem_new_dict), index->id, handle_of(index->id));
    /* Writers whose views lack the index enter nothing in it. Those that commit after this one are refused.
     */
    ask_for_steps(transaction);
}

void build_end(struct transaction *transaction, struct index *index)
{
    index->building = false;
    records_delete(transaction, build_position_key(index->id));
    gem_remove(system_object("", BUILDS, gem_new_dict), index->id);
}

struct stepping {
    struct transaction *transaction;
    struct index *index;
    size_t elements;
    size_t bytes;
    bool ended;
};

static void take_step(void *data)
{
    struct stepping *step = data;
    struct transaction *transaction = step->transaction;

    /* Until the index is committed, other writers enter nothing in it. */
    for (enum subkey_tag tag = SUBKEY_INTEGER; tag < SUBKEY_AFTER_ELEMENTS; tag++) {
        if (writes_any_creation(transaction->writes, step->index->id) != NULL)
            records_rely_on(transaction, tagged_key(step->index->collection, tag), RELY_ON_PREFIX);
    }
    records_rely_on(transaction, key_of(step->index->id), RELY_ON_KEY);
    step->ended = enter_some(transaction, step->index, step->elements, step->bytes);
    if (step->ended) {
        build_end(transaction, step->index);
        index_store(transaction, step->index);
    }
}

static void finish(void *data)
{
    struct stepping *step = data;

    take_step(step);
    if (!step->ended)
        gem_raise_hint(GEM_ERROR, "commit, and use it in a later transaction",
                       "the index \"%s\" is still being built", step->index->name);
}

void build_finish_here(struct transaction *transaction, struct index *index)
{
    enum {
        ELEMENT_BYTES = 256
    }; /* less than any takes */
    int64_t left = size_of(transaction, index->collection) - size_of(transaction, index->id);
    bool can_fit = !transaction->view.outside && left < (int64_t)(space_room() / ELEMENT_BYTES);

    ask_for_steps(transaction);
    all_or_nothing(transaction, finish,
                   &(struct stepping){transaction, index, can_fit ? SIZE_MAX : 0, space_room(), false});
}

static void step_whole_or_not(void *data)
{
    all_or_nothing(((struct stepping *)data)->transaction, take_step, data);
}

gem_handling take_faults_of_data(const gem_exception *exception, void *data)
{
    (void)data;
    return gem_exception_is(exception, GEM_DUPLICATE_KEY) || gem_exception_is(exception, GEM_TYPE_ERROR) ||
                   gem_exception_is(exception, GEM_LIMIT_ERROR) ||
                   gem_exception_is(exception, GEM_USAGE_ERROR) ||
                   gem_exception_is(exception, GEM_VALIDATION_ERROR)
               ? GEM_UNWIND
               : GEM_PASS;
}

bool builds_step(struct transaction *transaction, size_t elements, const char **failure)
{
    gem_object *builds = system_object("", BUILDS, NULL);
    gem_cursor *each = builds != NULL ? gem_scan(builds) : NULL;
    struct index index;

    if (each == NULL || !gem_next(each))
        return false;

    struct found found = find_kind(transaction, gem_as_object(gem_cursor_value(each)), GEM_INDEX, "building");
    index_read(&found, &index);
    gem_cursor_close(each);

    size_t bytes = index.of_words ? WORDS_STEP_BYTES : STEP_BYTES;
    const gem_exception *exception =
        gem_guard(step_whole_or_not, take_faults_of_data,
                  &(struct stepping){transaction, &index, elements,
                                     bytes < space_room() / 2 ? bytes : space_room() / 2, false});
    if (exception != NULL) {
        *failure = gem_format("the index \"%s\" cannot be built, and has been dropped: %s", index.name,
                              gem_exception_message(exception));
        gem_drop_index(handle_of(index.collection), index.name);
    }
    return true;
}

struct small_commits {
    small_step *step;
    void *data;
    gem_session *caller;
    gem_session *session; /* its own, so that the caller's hooks, options and locks play no part */
    char *failure;
};

/* A step that loses to a writer is taken again with fewer elements, so that it gets past one that is busy. */
static void commit_steps(void *data)
{
    struct small_commits *run = data;
    size_t elements = BUILD_STEP;

    run->session = session_new(NULL, run->caller->link->home, "builder");
    space_set_size(run->session->space, space_size(run->caller->space));
    gem_use(run->session);
    if (!session_login(run->session))
        gem_raise(GEM_REPOSITORY_ERROR, "cannot log in: %s", link_failure(run->session->link));
    gem_begin();
    for (bool more = true; more && run->failure == NULL;) {
        const char *failure = NULL;
        more = run->step(run->data, elements, &failure);
        run->failure = failure != NULL ? must(talloc_strdup(NULL, failure)) : NULL;
        transaction_current()->after_commit = NULL;
        if (gem_commit()) {
            elements = 2 * elements < BUILD_STEP ? 2 * elements : BUILD_STEP;
        } else {
            gem_abort();
            TALLOC_FREE(run->failure);
            elements = (elements + 1) / 2;
            more = true;
        }
    }
}

static void end_steps(void *data)
{
    const struct small_commits *run = data;

    talloc_free(run->session);
    gem_use(run->caller);
}

char *run_in_small_commits(small_step *step, void *data)
{
    struct small_commits run = {step, data, session_current(), NULL, NULL};

    gem_ensure(commit_steps, end_steps, &run);
    return run.failure;
}
