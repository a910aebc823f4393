/* Three passes over one view: which objects there are, every record, and then each index against its
 * elements. */
#include "control/data/audit.h"

#include <inttypes.h>
#include <sodium.h>
#include <stdio.h>

#include "control/base/progress.h"
#include "control/data/notation.h"
#include "control/data/scan.h"
#include "control/data/shapes.h"
#include "db/core/value.h"
#include "db/objects/index.h"
#include "db/objects/marks.h"

enum {
    PROBLEM_SIZE = 2 * GEM_KEY_LIMIT + PLACE_SIZE,
    LIST_MEMORY = 1 << 20
};

/* The object whose records are going by. */
struct tally {
    uint64_t id;
    gem_kind kind;
    int64_t size;
    int64_t first_position; /* of an array */
    uint64_t elements;      /* a bag's with their occurrences */
    uint64_t members;
    bool has_hole;
    bool malformed;
};

struct auditor {
    struct audit *audit;
    struct transaction *transaction;
    struct marks *present;
    struct numbers *indexes;
    struct tally tally;
    bool malformed; /* any record is */
};

static __attribute__((format(printf, 2, 3))) void complain(const struct auditor *auditor, const char *format,
                                                           ...)
{
    char problem[PROBLEM_SIZE];
    va_list arguments;

    va_start(arguments, format);
    vsnprintf(problem, sizeof problem, format, arguments);
    va_end(arguments);
    auditor->audit->report(auditor->audit->data, problem);
}

static void list_objects(struct auditor *auditor)
{
    struct tour *tour = tour_new((struct range){key_of(ID_FIRST_FREE), KEY_END}, SURVEY_OBJECTS);

    tour->doing = "listing objects";
    while (tour_next(tour)) {
        if (tour->key.size == 0)
            auditor->audit->objects += marks_set(auditor->present, tour->key.id);
    }
    talloc_free(tour);
}

static void check_references(struct auditor *auditor, const struct tour *tour)
{
    struct reader reader = reader_of(tour->record);
    struct place place;

    /* A page of a continuation names the objects to keep, and some exist only within that. */
    if (tour->key.id == ID_CONTINUATIONS)
        return;
    for (uint64_t id; read_next_reference(&reader, &id); auditor->audit->references++) {
        if (id_is_implied_dict(id) || marks_have(auditor->present, id))
            continue;
        place_of_reference(&place, auditor->tally.kind, tour->key, tour->record, id);
        complain(auditor, "object %" PRIu64 " refers to object %" PRIu64 ", which does not exist, at %s",
                 tour->key.id, id, place.text);
    }
}

static void check_registration(const struct auditor *auditor, const struct tour *tour)
{
    uint64_t id = id_of(element_in(GEM_DICT, tour->record).object);
    struct found found;
    struct index index = {0};

    if (!try_find_object(auditor->transaction, id, READ_SETTLED, &found))
        return;
    if (found.kind == GEM_INDEX && shape_fits(GEM_INDEX, key_of(id), record_slice(found.record)))
        index_read(&found, &index);
    if (index.collection != tour->key.id || strlen(index.name) != tour->key.size - 1 ||
        memcmp(index.name, tour->key.sub + 1, tour->key.size - 1) != 0)
        complain(auditor,
                 "object %" PRIu64 " takes object %" PRIu64 " for an index of its own, which it is not",
                 tour->key.id, id);
}

static void count_record(struct auditor *auditor, const struct tour *tour)
{
    struct tally *tally = &auditor->tally;

    if (tour->key.size == 0) {
        struct reader first = reader_of(tour->record);
        tally->first_position = (read_header(&first).traits & TRAIT_TABLE) != 0;
        if (tally->kind == GEM_INDEX)
            numbers_add(auditor->indexes, tally->id);
    } else if (is_element(tour->key)) {
        tally->has_hole |= tally->kind == GEM_ARRAY && key_of_element(tour->key).integer !=
                                                           tally->first_position + (int64_t)tally->elements;
        tally->elements += (uint64_t)occurrences_in(tally->kind, tour->record);
    } else if (key_compare(tour->key, tagged_key(tally->id, SUBKEY_SIZE)) == 0) {
        tally->size = element_in(GEM_COUNTER, tour->record).integer;
    } else if (tour->key.sub[0] == SUBKEY_MEMBER) {
        tally->members++;
    } else if (key_is_bookkeeping(tour->key) && !range_has(range_of_dependencies(tally->id), tour->key)) {
        check_registration(auditor, tour);
    }
}

static void check_tally(const struct auditor *auditor)
{
    const struct tally *tally = &auditor->tally;

    if (tally->kind == 0 || tally->kind == GEM_COUNTER || tally->malformed)
        return;
    if ((uint64_t)tally->size != tally->elements)
        complain(auditor, "%s %" PRIu64 " has %" PRIu64 " elements, but its size says %" PRId64,
                 kind_names[tally->kind], tally->id, tally->elements, tally->size);
    if (tally->has_hole)
        complain(auditor, "array %" PRIu64 " has a hole among its elements", tally->id);
    if (tally->kind == GEM_INDEX && tally->members != tally->elements)
        complain(auditor, "index %" PRIu64 " has %" PRIu64 " entries, but keeps track of %" PRIu64, tally->id,
                 tally->elements, tally->members);
}

static void check_records(struct auditor *auditor)
{
    struct tour *tour = tour_new(EVERYTHING, SURVEY_RECORDS);
    struct tally *tally = &auditor->tally;

    tour->doing = "checking records";
    while (tour_next(tour)) {
        if (tour->new_id) {
            check_tally(auditor);
            *tally = (struct tally){.id = tour->key.id, .kind = kind_at(tour->key, tour->record)};
        }
        if (shape_fits(tally->kind, tour->key, tour->record)) {
            check_references(auditor, tour);
            if (tally->kind != 0)
                count_record(auditor, tour);
        } else if (!tally->malformed) {
            tally->malformed = auditor->malformed = true;
            complain(auditor, "object %" PRIu64 " %s", tally->id,
                     tour->new_id && tour->key.size > 0 && tally->id >= ID_FIRST_FREE
                         ? "has records, but not the first one"
                         : "has a malformed record");
        }
    }
    check_tally(auditor);
    talloc_free(tour);
}

static bool is_registered(struct transaction *transaction, const struct index *index, gem_kind *kind)
{
    struct found collection;

    if (!try_find_object(transaction, index->collection, READ_SETTLED, &collection))
        return false;
    *kind = collection.kind;
    return (*kind == GEM_DICT || *kind == GEM_BAG) &&
           gem_index(handle_of(index->collection), index->name) == handle_of(index->id);
}

struct comparison {
    struct transaction *transaction;
    bool one_by_one;   /* each record is looked up, at a round trip for most */
    uint64_t digest;   /* otherwise: the sum of the hashes of the members and entries */
    const char *wrong; /* with the last element */
};

static uint64_t hash_of(struct key key, struct slice record)
{
    uint8_t seed[crypto_shorthash_KEYBYTES] = {0};
    uint8_t hash[crypto_shorthash_BYTES];

    crypto_shorthash(hash, key.sub, key.size, seed);
    memcpy(seed, hash, sizeof hash);
    crypto_shorthash(hash, record.data, record.size, seed);
    return load_u64(hash);
}

static void compare_record(void *data, struct key key, struct slice wanted)
{
    struct comparison *comparison = data;

    /* A dependency lies beside its object, which has just been read. */
    if (!comparison->one_by_one && !key_is_bookkeeping(key)) {
        comparison->digest += hash_of(key, wanted);
        return;
    }

    const struct record *record = records_get(comparison->transaction, key, READ_SETTLED);
    if (comparison->wrong != NULL)
        return;
    if (record == NULL)
        comparison->wrong = key_is_bookkeeping(key) ? "would not be kept up to date in" : "is missing from";
    else if (record->size != wanted.size ||
             (wanted.size > 0 && memcmp(record->bytes, wanted.data, wanted.size) != 0))
        comparison->wrong = key.sub[0] == SUBKEY_MEMBER ? "is in the wrong place in" : "has a wrong entry in";
}

/* Returns how many elements there are. */
static int64_t compare_elements(const struct auditor *auditor, const struct index *index, gem_kind kind,
                                struct comparison *comparison)
{
    struct range range = range_of_elements(index->collection);
    const struct record *record;
    struct held_key next;
    struct place place;
    int64_t count = 0;

    for (struct held_key at;
         (record = records_seek(auditor->transaction, range, false, &at, READ_SETTLED)) != NULL;) {
        range.from = key_hold_next(&next, at.key);
        progress_show("checking an index", ++count, 0);
        comparison->wrong = NULL;
        upkeep_describe(auditor->transaction, index, at.key, element_in(kind, record_slice(record)),
                        compare_record, comparison);
        if (comparison->wrong == NULL)
            continue;
        place_of_element(&place, kind, at.key);
        complain(auditor, "the element %s of %s %" PRIu64 " %s index %" PRIu64, place.text, kind_names[kind],
                 index->collection, comparison->wrong, index->id);
    }
    return count;
}

/* Elements are in another order than entries, so the two are compared by digest until that shows a fault. */
static void check_index(const struct auditor *auditor, const struct index *index, gem_kind kind)
{
    struct comparison comparison = {.transaction = auditor->transaction};
    int64_t count = compare_elements(auditor, index, kind, &comparison);
    int64_t size = gem_size(handle_of(index->id));
    struct tour *tour =
        tour_new((struct range){tagged_key(index->id, SUBKEY_ENTRY), key_of(index->id + 1)}, SURVEY_RECORDS);

    tour->doing = "reading an index";
    while (tour_next(tour))
        comparison.digest -= hash_of(tour->key, tour->record);
    talloc_free(tour);
    comparison.one_by_one = comparison.digest != 0;
    if (comparison.one_by_one)
        compare_elements(auditor, index, kind, &comparison);
    if (size != count)
        complain(auditor,
                 "index %" PRIu64 " has the size %" PRId64 ", for %" PRId64 " elements of %s %" PRIu64,
                 index->id, size, count, kind_names[kind], index->collection);
    auditor->audit->indexes++;
}

static void check_indexes(struct auditor *auditor)
{
    struct index index;
    gem_kind kind;

    for (uint64_t i = 0; i < numbers_count(auditor->indexes); i++) {
        struct found found =
            find_object(auditor->transaction, handle_of(numbers_at(auditor->indexes, i)), READ_SETTLED);
        index_read(&found, &index);
        if (index.collection == 0)
            continue;
        if (is_registered(auditor->transaction, &index, &kind))
            check_index(auditor, &index, kind);
        else
            complain(auditor, "index %" PRIu64 " is unknown to its collection, object %" PRIu64, index.id,
                     index.collection);
    }
}

static void check_all(void *data)
{
    struct transaction *transaction = transaction_current();
    struct auditor auditor = {
        .audit = data,
        .transaction = transaction,
        .present = marks_new(transaction->session, tour_folder(transaction->session), MARKS_MEMORY),
        .indexes = numbers_new(transaction->session, tour_folder(transaction->session), LIST_MEMORY)};

    list_objects(&auditor);
    check_records(&auditor);
    /* The code that places an element trusts the records that it reads. */
    if (!auditor.malformed)
        check_indexes(&auditor);
}

bool audit_objects(const char *home, struct audit *audit)
{
    return tour_session(home, "gempool verify", check_all, audit);
}
