/*
 * Duplicates are found by the hashes of their entries. If there are too many for memory, each of several
 * passes takes a share. A last pass looks at the elements whose hashes came twice.
 */
#include "db/objects/trial.h"

#include <inttypes.h>
#include <stdlib.h>

#include "db/core/log.h"
#include "db/core/value.h"
#include "db/objects/elements.h"
#include "db/objects/placement.h"

enum {
    HASHES_A_PASS = 1 << 20,
    GROUPS_NAMED = 3,
    NAMED_IN_A_GROUP = 3
};

/* Entries that have one hash. */
struct suspect {
    uint64_t hash;
    struct buffer subkey; /* of the first */
    const char *elements; /* as words */
    int count;
};

struct trial {
    struct transaction *transaction;
    const struct index *index;
    struct placement placement;
    uint64_t passes;
    uint64_t pass;
    struct buffer hashes;
    struct suspect suspects[GROUPS_NAMED];
    size_t suspect_count;
    size_t repeats;
    struct held_key at; /* the element in hand */
    void (*visit)(struct trial *trial, struct entry entry, uint64_t hash);
};

const char *element_phrase(struct slice subkey)
{
    gem_value key = key_of_element((struct key){0, subkey.data, subkey.size});

    if (key.type == GEM_INT)
        return gem_format("%" PRId64, key.integer);
    if (key.type == GEM_REFERENCE)
        return gem_format("object %" PRIu64, id_of(key.object));
    if (key.type != GEM_STRING)
        return type_phrase(key.type);
    return gem_format("\"%.*s\"", (int)utf8_valid_size(key.string, key.size < 40 ? key.size : 40),
                      key.string);
}

static struct slice in_hand(const struct trial *trial)
{
    return (struct slice){trial->at.bytes, trial->at.key.size};
}

static void make_pass(void *data)
{
    struct trial *trial = data;
    struct range rest = range_of_elements(trial->index->collection);
    const struct record *record;
    struct held_key next;
    struct entry entry;

    while ((record = records_seek(trial->transaction, rest, false, &trial->at, READ_UNCHECKED)) != NULL) {
        rest.from = key_hold_next(&next, trial->at.key);
        placement_find(&trial->placement, trial->transaction, trial->index, in_hand(trial),
                       element_value(trial->at.bytes[0] == SUBKEY_ENTRY ? GEM_BAG : GEM_DICT, record),
                       PLACE_ON_TRIAL);
        for (struct reader entries = reader_of(buffer_slice(&trial->placement.entries));
             entry_read(&entries, &entry);) {
            if (entry.alone)
                trial->visit(trial, entry, key_hash((struct key){0, entry.subkey.data, entry.subkey.size}));
        }
    }
}

static gem_handling take_faults_of_element(const gem_exception *exception, void *data)
{
    (void)data;
    return gem_exception_is(exception, GEM_TYPE_ERROR) || gem_exception_is(exception, GEM_LIMIT_ERROR)
               ? GEM_UNWIND
               : GEM_PASS;
}

static void keep_hash(struct trial *trial, struct entry entry, uint64_t hash)
{
    (void)entry;
    if (hash % trial->passes == trial->pass)
        buffer_add(&trial->hashes, &hash, sizeof hash);
}

static int compare_hashes(const void *a, const void *b)
{
    return (*(const uint64_t *)a > *(const uint64_t *)b) - (*(const uint64_t *)a < *(const uint64_t *)b);
}

static void find_suspects(struct trial *trial)
{
    uint64_t *hashes = (uint64_t *)trial->hashes.data;
    size_t count = trial->hashes.size / sizeof *hashes;

    if (count > 1)
        qsort(hashes, count, sizeof *hashes, compare_hashes);
    for (size_t i = 1; i < count; i++) {
        if (hashes[i] != hashes[i - 1])
            continue;
        trial->repeats++;
        if (trial->suspect_count < GROUPS_NAMED && (i == 1 || hashes[i] != hashes[i - 2]))
            trial->suspects[trial->suspect_count++] = (struct suspect){hashes[i], {.owner = trial}, "", 0};
    }
    trial->hashes.size = 0;
}

static void name_suspect(struct trial *trial, struct entry entry, uint64_t hash)
{
    for (struct suspect *each = trial->suspects; each < trial->suspects + trial->suspect_count; each++) {
        if (each->hash == hash && each->count == 0)
            buffer_add(&each->subkey, entry.subkey.data, entry.subkey.size);
        if (each->hash == hash && slice_compare(buffer_slice(&each->subkey), entry.subkey) == 0 &&
            each->count++ < NAMED_IN_A_GROUP)
            each->elements = gem_format("%s%s%s", each->elements, each->count > 1 ? " and " : "",
                                        element_phrase(in_hand(trial)));
    }
}

static void refuse_duplicates(struct trial *trial)
{
    const char *groups = "";

    trial->visit = name_suspect;
    make_pass(trial);
    for (const struct suspect *each = trial->suspects; each < trial->suspects + trial->suspect_count;
         each++) {
        if (each->count > 1)
            groups = gem_format("%s%s%s", groups, groups[0] != '\0' ? "; " : "", each->elements);
    }
    if (groups[0] != '\0')
        gem_raise(
            GEM_DUPLICATE_KEY,
            "the unique index \"%s\" cannot be made, as the same %s comes again %zu %s: under the keys %s",
            trial->index->name, trial->index->paths, trial->repeats, trial->repeats == 1 ? "time" : "times",
            groups);
}

void index_try(struct transaction *transaction, const struct index *index, int64_t size,
               const gem_value *defaults)
{
    struct trial *trial = must(talloc_zero(gem_context(), struct trial));

    trial->transaction = transaction;
    trial->index = index;
    trial->passes = index->unique ? (uint64_t)size / HASHES_A_PASS + 1 : 1;
    trial->hashes.owner = trial;
    trial->visit = keep_hash;
    placement_init(&trial->placement, trial);
    trial->placement.defaults = defaults;
    for (; trial->pass < trial->passes; trial->pass++) {
        const gem_exception *exception = gem_guard(make_pass, take_faults_of_element, trial);
        if (exception != NULL)
            gem_raise_hint(gem_exception_class(exception), gem_exception_hint(exception),
                           "%s, under the key %s", gem_exception_message(exception),
                           element_phrase(in_hand(trial)));
        find_suspects(trial);
    }
    if (trial->suspect_count > 0)
        refuse_duplicates(trial);
    talloc_free(trial);
}
