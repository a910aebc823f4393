/*
 * Checks the objects in three passes over one view: it lists them, checks every record, and compares each
 * index with its collection.
 */
#include "control/data/audit.h"

#include <inttypes.h>
#include <sodium.h>
#include <stdio.h>

#include "control/base/progress.h"
#include "control/data/audit_collections.h"
#include "control/data/notation.h"
#include "control/data/record_formats.h"
#include "control/data/scan.h"
#include "db/core/log.h"
#include "db/core/value.h"
#include "db/objects/marks.h"
#include "db/objects/placement.h"

enum {
    PROBLEM_SIZE = 2 * GEM_KEY_LIMIT + PLACE_SIZE,
    LIST_MEMORY = 1 << 20
};

/* What has been counted so far of the object being scanned. */
struct tally {
    uint64_t id;
    gem_kind kind;
    int64_t size;
    int64_t first_position; /* of an array */
    uint64_t elements;      /* in a bag, each counts as often as it occurs */
    bool has_hole;
    bool malformed;
};

struct auditor {
    struct audit *audit;
    struct transaction *transaction;
    struct marks *present;
    struct numbers *indexes;
    struct tally tally;
    bool malformed; /* some record is malformed */
    bool dangles;   /* some reference leads nowhere */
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
    struct record_scan *scan = scan_new((struct range){key_of(ID_FIRST_FREE), KEY_END}, SURVEY_OBJECTS);

    scan->doing = "listing objects";
    while (scan_next(scan)) {
        if (scan->key.size == 0)
            auditor->audit->objects += marks_set(auditor->present, scan->key.id);
    }
    talloc_free(scan);
}

static void check_references(struct auditor *auditor, const struct record_scan *scan)
{
    struct reader reader = reader_of(scan->record);
    struct place place;

    /* A continuation may refer to objects that exist only within it, so its references are not checked. */
    if (scan->key.id == ID_CONTINUATIONS)
        return;
    for (uint64_t id; read_next_reference(&reader, &id); auditor->audit->references++) {
        if (id_is_implied_dict(id) || marks_have(auditor->present, id))
            continue;
        auditor->dangles = true;
        place_of_reference(&place, auditor->tally.kind, scan->key, scan->record, id);
        complain(auditor, "object %" PRIu64 " refers to object %" PRIu64 ", which does not exist, at %s",
                 scan->key.id, id, place.text);
    }
}

static void check_registration(const struct auditor *auditor, const struct record_scan *scan)
{
    uint64_t id = id_of(element_in(GEM_DICT, scan->record).object);
    struct found found;
    struct index index = {0};

    if (!try_find_object(auditor->transaction, id, READ_UNCHECKED, &found))
        return;
    if (found.kind == GEM_INDEX && record_is_valid(GEM_INDEX, key_of(id), record_slice(found.record)))
        index_read(&found, &index);
    if (index.collection != scan->key.id || strlen(index.name) != scan->key.size - 1 ||
        memcmp(index.name, scan->key.sub + 1, scan->key.size - 1) != 0)
        complain(auditor,
                 "object %" PRIu64 " takes object %" PRIu64 " for an index of its own, which it is not",
                 scan->key.id, id);
}

static void count_record(struct auditor *auditor, const struct record_scan *scan)
{
    struct tally *tally = &auditor->tally;

    if (scan->key.size == 0) {
        struct reader first = reader_of(scan->record);
        tally->first_position = (read_header(&first).traits & TRAIT_TABLE) != 0;
        if (tally->kind == GEM_INDEX)
            numbers_add(auditor->indexes, tally->id);
    } else if (is_element(scan->key)) {
        tally->has_hole |= tally->kind == GEM_ARRAY && key_of_element(scan->key).integer !=
                                                           tally->first_position + (int64_t)tally->elements;
        tally->elements += (uint64_t)occurrences_in(tally->kind, scan->record);
    } else if (key_compare(scan->key, tagged_key(tally->id, SUBKEY_SIZE)) == 0) {
        tally->size = element_in(GEM_COUNTER, scan->record).integer;
    } else if (key_is_bookkeeping(scan->key) && !range_has(range_of_dependencies(tally->id), scan->key)) {
        check_registration(auditor, scan);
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
}

static void check_records(struct auditor *auditor)
{
    struct record_scan *scan = scan_new(EVERYTHING, SURVEY_RECORDS);
    struct tally *tally = &auditor->tally;

    scan->doing = "checking records";
    while (scan_next(scan)) {
        if (scan->new_id) {
            check_tally(auditor);
            *tally = (struct tally){.id = scan->key.id, .kind = kind_at(scan->key, scan->record)};
        }
        if (record_is_valid(tally->kind, scan->key, scan->record)) {
            check_references(auditor, scan);
            if (tally->kind != 0)
                count_record(auditor, scan);
        } else if (!tally->malformed) {
            tally->malformed = auditor->malformed = true;
            complain(auditor, "object %" PRIu64 " %s", tally->id,
                     scan->new_id && scan->key.size > 0 && tally->id >= ID_FIRST_FREE
                         ? "has records, but not the first one"
                         : "has a malformed record");
        }
    }
    check_tally(auditor);
    talloc_free(scan);
}

static bool is_registered(struct transaction *transaction, const struct index *index, gem_kind *kind)
{
    struct found collection;

    if (!try_find_object(transaction, index->collection, READ_UNCHECKED, &collection))
        return false;
    *kind = collection.kind;
    return (*kind == GEM_DICT || *kind == GEM_BAG) &&
           gem_index(handle_of(index->collection), index->name) == handle_of(index->id);
}

struct comparison {
    struct transaction *transaction;
    bool one_by_one;   /* each record is looked up, at a round trip for most */
    uint64_t digest;   /* otherwise: the sum of the hashes of the entries */
    const char *wrong; /* what is wrong with the last element compared, or NULL */
    struct placement placement;
    int64_t entries;
    int64_t weight;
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

    comparison->entries += !key_is_bookkeeping(key);
    /* Links and dependencies are always looked up, which is cheap: each is stored next to an object just
     * read. */
    if (!comparison->one_by_one && !key_is_bookkeeping(key)) {
        comparison->digest += hash_of(key, wanted);
        return;
    }

    const struct record *record = records_get(comparison->transaction, key, READ_UNCHECKED);
    if (comparison->wrong != NULL)
        return;
    if (record == NULL)
        comparison->wrong =
            key_is_bookkeeping(key) ? "would not be kept up to date in" : "is missing from its place in";
    else if (record->size != wanted.size ||
             (wanted.size > 0 && memcmp(record->bytes, wanted.data, wanted.size) != 0))
        comparison->wrong = "has a wrong entry in";
}

static void compare_elements(const struct auditor *auditor, const struct index *index, gem_kind kind,
                             struct comparison *comparison)
{
    struct range range = range_of_elements(index->collection);
    const struct record *record;
    struct held_key next;
    struct place place;
    int64_t count = 0;

    comparison->entries = comparison->weight = 0;
    for (struct held_key at;
         (record = records_seek(auditor->transaction, range, false, &at, READ_UNCHECKED)) != NULL;) {
        range.from = key_hold_next(&next, at.key);
        progress_show("checking an index", ++count, 0);
        comparison->wrong = NULL;
        placement_describe(&comparison->placement, auditor->transaction, index, at.key,
                           element_in(kind, record_slice(record)), compare_record, comparison);
        comparison->weight += comparison->placement.weight;
        if (comparison->wrong == NULL)
            continue;
        place_of_element(&place, kind, at.key);
        complain(auditor, "the element %s of %s %" PRIu64 " %s index %" PRIu64, place.text, kind_names[kind],
                 index->collection, comparison->wrong, index->id);
    }
}

/*
 * An index's entries are not in the order of its collection's elements, and looking each one up is slow. So
 * sums of hashes are compared first, and the entries one by one only if those differ.
 */
static void check_index(const struct auditor *auditor, const struct index *index, gem_kind kind)
{
    struct comparison comparison = {.transaction = auditor->transaction};
    int64_t size = gem_size(handle_of(index->id));
    TALLOC_CTX *memory = must(talloc_new(auditor->transaction));

    placement_init(&comparison.placement, memory);
    compare_elements(auditor, index, kind, &comparison);

    struct record_scan *scan = scan_new(range_of_elements(index->id), SURVEY_RECORDS);
    scan->doing = "reading an index";
    while (scan_next(scan))
        comparison.digest -= hash_of(scan->key, scan->record);
    talloc_free(scan);
    comparison.one_by_one = comparison.digest != 0;
    if (comparison.one_by_one)
        compare_elements(auditor, index, kind, &comparison);
    if (size != comparison.entries)
        complain(auditor,
                 "index %" PRIu64 " has the size %" PRId64 ", where %s %" PRIu64 " calls for %" PRId64,
                 index->id, size, kind_names[kind], index->collection, comparison.entries);
    if (record_sum(records_get(auditor->transaction, weight_key(index->id), READ_UNCHECKED)) !=
        comparison.weight)
        complain(auditor, "index %" PRIu64 " has a wrong count of the words in its texts", index->id);
    talloc_free(memory);
    auditor->audit->indexes++;
}

static void check_indexes(struct auditor *auditor)
{
    struct index index;
    gem_kind kind;

    for (uint64_t i = 0; i < numbers_count(auditor->indexes); i++) {
        struct found found =
            find_object(auditor->transaction, handle_of(numbers_at(auditor->indexes, i)), READ_UNCHECKED);
        index_read(&found, &index);
        if (index.collection == 0)
            continue;
        if (!is_registered(auditor->transaction, &index, &kind))
            complain(auditor, "index %" PRIu64 " is unknown to its collection, object %" PRIu64, index.id,
                     index.collection);
        else if (!index.building)
            check_index(auditor, &index, kind);
    }
}

static void check_all(void *data)
{
    struct transaction *transaction = transaction_current();
    struct auditor auditor = {
        .audit = data,
        .transaction = transaction,
        .present = marks_new(transaction->session, scan_temporary_folder(transaction->session), MARKS_MEMORY),
        .indexes =
            numbers_new(transaction->session, scan_temporary_folder(transaction->session), LIST_MEMORY)};

    list_objects(&auditor);
    check_records(&auditor);
    /* The code that computes index entries assumes that the records are well formed. */
    if (auditor.malformed)
        return;
    check_indexes(&auditor);
    if (!auditor.dangles)
        audit_collections(auditor.audit);
}

bool audit_objects(const char *home, struct audit *audit)
{
    return scan_in_session(home, "gempool verify", check_all, audit);
}
