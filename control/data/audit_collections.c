/* Checks that each collection is where it should be, has its indexes, and that its records fit its
 * declaration. */
#include "control/data/audit_collections.h"

#include <gempool/cursor.h>

#include "control/base/progress.h"
#include "db/collections/change.h"
#include "db/collections/loads.h"
#include "db/collections/problems.h"
#include "db/collections/records.h"
#include "db/core/value.h"
#include "db/objects/builds.h"
#include "db/objects/elements.h"
#include "db/objects/trial.h"

struct audited {
    const struct audit *audit;
    const char *name;
    gem_object *state;
};

static void complain(const struct audited *audited, const char *what)
{
    audited->audit->report(audited->audit->data, gem_format("the collection %s %s", audited->name, what));
}

static bool adopts_none(void *data, const char *collection, uint64_t id)
{
    (void)data;
    (void)collection;
    (void)id;
    return false;
}

static void check_records(const struct audited *audited, const struct collection *collection)
{
    struct transaction *transaction = collection->transaction;
    struct checker checker = {.transaction = transaction, .will_adopt = adopts_none};
    struct range rest = range_of_elements(collection->dict);
    const struct record *record;
    struct held_key next;
    int64_t count = 0;

    for (struct held_key at;
         (record = records_seek(transaction, rest, false, &at, READ_UNCHECKED)) != NULL;) {
        size_t mark = records_mark(transaction);
        progress_show("checking a collection", ++count, 0);
        gem_value element = element_value(GEM_DICT, record);
        /* A load sets refs to later rows last, and is undone in any order. */
        if ((element.type != GEM_REFERENCE || !load_hides(collection, element.object)) &&
            !record_conform(collection, &checker, key_of_element(at.key), element, CONFORM_AUDIT))
            complain(audited, gem_format("has the record %s, in which %s",
                                         element_phrase((struct slice){at.bytes, at.key.size}),
                                         problems_text(transaction)));
        records_take_back(transaction, mark);
        rest.from = key_hold_next(&next, at.key);
    }
}

static void check_collection(void *data)
{
    const struct audited *audited = data;
    struct collection collection;

    if (!collection_find(transaction_current(), audited->name, &collection) ||
        collection.state != id_of(audited->state) ||
        gem_get_object(audited->state, "records") != handle_of(collection.dict)) {
        complain(audited, "is not under the root");
        return;
    }
    /* A change that has yet to be finished leaves records and indexes that only it will see to. */
    if (change_progress(&collection) == NULL)
        check_records(audited, &collection);
    for (size_t i = 0; !gem_has(audited->state, "unfinished") && i < collection.declaration->index_count;
         i++) {
        const struct wanted_index *wanted = &collection.declaration->indexes[i];
        if (!wanted->of_words && gem_index(handle_of(collection.dict), wanted->name) == NULL)
            complain(audited, gem_format("lacks its index \"%s\"", wanted->text));
    }
}

void audit_collections(const struct audit *audit)
{
    gem_object *states = collection_states(false);

    for (gem_cursor *each = states != NULL ? gem_scan(states) : NULL; each != NULL && gem_next(each);) {
        struct audited audited = {audit, gem_format("%s", gem_as_string(gem_cursor_key(each))),
                                  gem_as_object(gem_cursor_value(each))};
        const gem_exception *exception = gem_guard(check_collection, take_faults_of_data, &audited);
        if (exception != NULL)
            complain(&audited, gem_format("cannot be checked: %s", gem_exception_message(exception)));
    }
}
