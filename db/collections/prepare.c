/* The steps that prepare.h lists. */
#include "db/collections/prepare.h"

#include <gempool/cursor.h>

#include <inttypes.h>

#include "db/collections/change.h"
#include "db/collections/loads.h"
#include "db/collections/own.h"
#include "db/collections/problems.h"
#include "db/collections/records.h"
#include "db/core/json_get.h"
#include "db/core/log.h"
#include "db/core/value.h"
#include "db/objects/builds.h"
#include "db/objects/elements.h"
#include "db/objects/marks.h"
#include "db/objects/table.h"
#include "db/objects/trial.h"

enum {
    CHECKS_A_WRITE = 10, /* how many more records a step takes if it only reads them */
    RECORDS_NAMED = 5,
    STORE_LIMIT = 20
};

enum stage {
    STAGE_SURVEY,
    STAGE_MARK, /* notes the elements of the dicts to be adopted, which refs may lead to */
    STAGE_CHECK,
    STAGE_CHANGE
};

struct item {
    gem_declaration *own;
    struct declaration *next; /* what is to be stored, if that differs */
    uint64_t dict;            /* 0 if there is none yet */
    bool adopts;
    bool needs_check;
    struct marks *elements;
};

struct preparation {
    struct item *items;
    size_t count;
    bool in_place;
    enum stage stage;
    size_t at;              /* the item that is being marked or checked */
    struct buffer position; /* the subkey of its next element */
    char *misfits;
    int64_t misfit_count;
    int stores;
};

static struct preparation *new_preparation(TALLOC_CTX *owner)
{
    struct preparation *preparation = must(talloc_zero(owner, struct preparation));

    preparation->position.owner = preparation;
    return preparation;
}

static struct item *item_named(const struct preparation *preparation, const char *name)
{
    for (size_t i = 0; i < preparation->count; i++) {
        if (strcmp(preparation->items[i].own->name, name) == 0)
            return &preparation->items[i];
    }
    return NULL;
}

static void add_item(struct preparation *preparation, gem_declaration *own)
{
    preparation->items =
        must(talloc_realloc(preparation, preparation->items, struct item, preparation->count + 1));
    preparation->items[preparation->count++] = (struct item){.own = own};
}

struct preparation *preparation_new(TALLOC_CTX *owner)
{
    struct preparation *preparation = new_preparation(owner);

    for (gem_declaration *own = own_next(NULL); own != NULL; own = own_next(own)) {
        if (!own->applied)
            add_item(preparation, own);
    }
    return preparation;
}

void preparation_end(const struct preparation *preparation)
{
    for (size_t i = 0; i < preparation->count; i++)
        preparation->items[i].own->applied = true;
}

static void check_targets(struct transaction *transaction, const struct declaration *declaration)
{
    struct collection target;

    for (size_t i = 0; i < declaration->field_count; i++) {
        const struct declared_field *field = &declaration->fields[i];
        if (field->to != NULL && !field->retired && own_named(field->to) == NULL &&
            !collection_find(transaction, field->to, &target))
            gem_raise(GEM_USAGE_ERROR, "the field %s of %s refers to \"%s\", which is no collection",
                      field->name, declaration->name, field->to);
    }
}

static void survey(struct preparation *preparation, struct item *item)
{
    struct transaction *transaction = transaction_current();
    struct change change = change_survey(preparation, item->own);

    *item = (struct item){item->own, change.next, change.dict, change.adopts, change.needs_check, NULL};
    if (item->next != NULL)
        check_targets(transaction, item->next);
    if (item->adopts)
        item->elements =
            marks_new(preparation, gem_format("%s/data", transaction->session->link->home), MARKS_MEMORY);
}

static void survey_all(struct preparation *preparation)
{
    bool differs = false;

    for (size_t i = 0; i < preparation->count; i++) {
        survey(preparation, &preparation->items[i]);
        differs |= preparation->items[i].next != NULL;
    }
    preparation->stage = differs ? STAGE_MARK : STAGE_CHANGE;
}

static bool will_adopt(void *data, const char *collection, uint64_t id)
{
    const struct item *item = item_named(data, collection);

    return item != NULL && item->adopts && marks_have(item->elements, id);
}

static void note_misfit(struct preparation *preparation, struct key element, const char *problems)
{
    if (preparation->misfit_count++ < RECORDS_NAMED)
        preparation->misfits = must(talloc_asprintf(
            preparation, "%s%sin record %s, %s", preparation->misfit_count > 1 ? preparation->misfits : "",
            preparation->misfit_count > 1 ? "; " : "",
            element_phrase((struct slice){element.sub, element.size}), problems));
}

static const char *describe_misfits(struct preparation *preparation, const char *name)
{
    int64_t count = preparation->misfit_count;

    preparation->misfit_count = 0;
    return count == 0 ? NULL
                      : gem_format("%" PRId64 " stored record%s of %s %s not fit its declaration: %s. Give a "
                                   "new field a default, or mend the records in a migration",
                                   count, count == 1 ? "" : "s", name, count == 1 ? "does" : "do",
                                   preparation->misfits);
}

/* An object can be only one record. */
static void mark(struct preparation *preparation, struct item *item, struct key key, gem_value element)
{
    if (element.type != GEM_REFERENCE)
        return;
    for (size_t i = 0; i < preparation->count; i++) {
        if (preparation->items[i].adopts && marks_have(preparation->items[i].elements, id_of(element.object)))
            note_misfit(preparation, key,
                        gem_format("it is also under another key of %s", preparation->items[i].own->name));
    }
    marks_set(item->elements, id_of(element.object));
}

/* Old code may write the slots that it has always written, so those become retired fields. */
static void keep_slots(const struct item *item, gem_object *element)
{
    for (gem_cursor *each = gem_scan(element); gem_next(each);) {
        if (field_in_slot(item->next, gem_cursor_key(each)) == NULL)
            declaration_keep_slot((json_t *)item->next->json, gem_cursor_key(each));
    }
}

static void conform(struct preparation *preparation, const struct collection *collection, struct item *item,
                    struct key key, gem_value element)
{
    bool writes = preparation->stage == STAGE_CHANGE;
    struct checker checker = {collection->transaction, ORIGIN_STORED, writes ? NULL : will_adopt, preparation,
                              ""};
    gem_value id = key_of_element(key);
    struct collection stored;

    /* A load does not end under another declaration than it began with. */
    if (element.type == GEM_REFERENCE &&
        collection_of_dict(collection->transaction, collection->dict, &stored) &&
        load_hides(&stored, element.object))
        return;
    if (writes)
        records_rely_on(collection->transaction, key, RELY_ON_KEY);
    if (!record_conform(collection, &checker, id, element, writes ? CONFORM_WRITE : CONFORM_TRY))
        note_misfit(preparation, key, problems_text(collection->transaction));
    else if (item->adopts && !writes)
        keep_slots(item, element.object);
}

/* Visits some elements from the position on, and moves it. Returns whether there may be more. */
static bool visit(struct preparation *preparation, const struct collection *collection, struct item *item,
                  size_t count)
{
    struct transaction *transaction = collection->transaction;
    struct range rest = range_of_elements(collection->dict);
    struct buffer *position = &preparation->position;
    const struct record *record;
    struct held_key next;

    /* A small table that is to be adopted has its elements in slots. */
    if (gem_kind_of(handle_of(collection->dict)) == GEM_OBJECT)
        table_spread(handle_of(collection->dict));
    if (position->size > 0)
        rest.from = key_hold(&next, (struct key){collection->dict, position->data, position->size});
    for (struct held_key at;
         (record = records_seek(transaction, rest, false, &at, READ_UNCHECKED)) != NULL;) {
        size_t lent = records_mark(transaction);
        gem_value element = element_value(GEM_DICT, record);
        if (count-- == 0 || space_room() < space_size(transaction->space) / 2 * !preparation->in_place)
            return true;
        if (preparation->stage == STAGE_MARK)
            mark(preparation, item, at.key, element);
        else
            conform(preparation, collection, item, at.key, element);
        records_take_back(transaction, lent);
        rest.from = key_hold_next(&next, at.key);
        position->size = 0;
        buffer_add(position, rest.from.sub, rest.from.size);
    }
    position->size = 0;
    return false;
}

static const char *check_some(struct preparation *preparation, size_t elements)
{
    struct item *item = &preparation->items[preparation->at];
    struct collection collection = {transaction_current(), item->dict, 0, item->next, 0, item->adopts, 0};
    bool is_needed = preparation->stage == STAGE_MARK ? item->adopts : item->needs_check;

    if (is_needed && visit(preparation, &collection, item, CHECKS_A_WRITE * elements))
        return NULL;
    if (preparation->misfit_count > 0)
        return describe_misfits(preparation, item->own->name);
    if (preparation->stage == STAGE_CHECK && item->next != NULL && item->dict != 0)
        change_try_indexes(&collection);
    if (++preparation->at == preparation->count) {
        preparation->at = 0;
        preparation->stage++;
    }
    return NULL;
}

static bool store_declarations(struct preparation *preparation)
{
    bool any = false;

    for (const struct item *item = preparation->items; item < preparation->items + preparation->count;
         item++) {
        if (!change_is_stored(item->own)) {
            change_store(item->own, item->adopts && item->next != NULL ? item->next->json : NULL);
            any = true;
        }
    }
    if (any && ++preparation->stores > STORE_LIMIT)
        gem_raise(GEM_ERROR, "other code keeps storing other declarations of the same collections");
    return any;
}

static bool conform_some(struct preparation *preparation, struct item *item, size_t elements,
                         const char **failure)
{
    struct collection collection = collection_open(transaction_current(), item->own->name);
    gem_object *progress = change_progress(&collection);

    if (progress == NULL)
        return false;

    gem_value position = gem_get_bytes(progress, "position");
    preparation->position.size = 0;
    buffer_add(&preparation->position, position.bytes, position.size);
    collection_rely(&collection);
    if (visit(preparation, &collection, item, elements))
        gem_set(progress, "position", gem_bytes(preparation->position.data, preparation->position.size));
    else
        change_end_progress(&collection);
    *failure = describe_misfits(preparation, item->own->name);
    return true;
}

struct stepping {
    struct preparation *preparation;
    size_t elements;
    const char *failure;
    bool more;
};

static bool change_some(struct stepping *step)
{
    struct preparation *preparation = step->preparation;
    struct item *end = preparation->items + preparation->count;

    if (store_declarations(preparation))
        return true;
    for (struct item *item = preparation->items; item < end; item++) {
        if (conform_some(preparation, item, step->elements, &step->failure))
            return true;
    }
    for (const struct item *item = preparation->items; item < end; item++) {
        if (change_add_index(item->own->name))
            return true;
    }
    if (!preparation->in_place && builds_step(transaction_current(), step->elements, &step->failure))
        return true;
    for (const struct item *item = preparation->items; item < end; item++)
        change_finish(item->own->name);
    return false;
}

static void take_step(void *data)
{
    struct stepping *step = data;
    struct preparation *preparation = step->preparation;

    if (preparation->stage == STAGE_SURVEY)
        survey_all(preparation);
    if (preparation->stage != STAGE_CHANGE)
        step->failure = check_some(preparation, step->elements);
    else
        step->more = change_some(step);
}

static void step_whole_or_not(void *data)
{
    all_or_nothing(transaction_current(), take_step, data);
}

bool preparation_step(void *data, size_t elements, const char **failure)
{
    struct preparation *preparation = data;
    struct stepping step = {preparation, elements, NULL, true};
    const gem_exception *exception = gem_guard(step_whole_or_not, take_faults_of_data, &step);

    *failure = exception != NULL ? gem_format("%s", gem_exception_message(exception)) : step.failure;
    if (*failure == NULL)
        return step.more;
    for (size_t i = 0; preparation->stage == STAGE_CHANGE && i < preparation->count; i++)
        change_take_back(preparation->items[i].own);
    /* If this does not commit, the failure is found again. */
    preparation->stage = preparation->stage == STAGE_CHANGE ? STAGE_CHANGE : STAGE_SURVEY;
    preparation->at = preparation->position.size = 0;
    return false;
}

static void add_with_targets(struct preparation *preparation, gem_declaration *own)
{
    struct collection collection;
    const json_t *field;
    size_t at;

    if (own == NULL || item_named(preparation, own->name) != NULL ||
        collection_find(transaction_current(), own->name, &collection))
        return;
    add_item(preparation, own);
    json_array_foreach (json_object_get(own->json, "fields"), at, field)
        add_with_targets(preparation, own_named(json_text_or_empty(field, "to")));
}

static void take_all_steps(void *data)
{
    struct stepping step = {data, BUILD_STEP, NULL, true};

    while (step.more) {
        take_step(&step);
        if (step.failure != NULL)
            gem_raise(GEM_USAGE_ERROR, "%s", step.failure);
    }
}

void prepare_in_place(const gem_declaration *own)
{
    struct preparation *preparation = new_preparation(gem_context());

    preparation->in_place = true;
    add_with_targets(preparation, own_named(own->name));
    all_or_nothing(transaction_for_writing(SMALL_WRITE), take_all_steps, preparation);
    talloc_free(preparation);
}

void prepare_check(void)
{
    struct preparation *preparation = preparation_new(gem_context());

    preparation->in_place = true;
    for (survey_all(preparation); preparation->stage != STAGE_CHANGE;) {
        const char *failure = check_some(preparation, BUILD_STEP);
        if (failure != NULL)
            gem_raise(GEM_USAGE_ERROR, "%s", failure);
    }
    talloc_free(preparation);
}

static void apply(void *data)
{
    char *failure = run_in_small_commits(preparation_step, data);

    talloc_steal(data, failure);
    if (failure != NULL)
        gem_raise(GEM_USAGE_ERROR, "%s", failure);
    preparation_end(data);
}

static void end_applying(void *data)
{
    talloc_free(data);
    gem_abort_all();
}

void gem_apply_declarations(void)
{
    gem_session *session = session_plain("gem_apply_declarations");

    if (commit_has_writes(transaction_of(session)) || gem_transaction_level() > 1)
        gem_raise_hint(GEM_USAGE_ERROR, "commit or abort first",
                       "declarations cannot be applied while there are uncommitted changes");
    gem_abort_all();
    view_release(&transaction_of(session)->view);
    gem_ensure(apply, end_applying, preparation_new(NULL));
}
