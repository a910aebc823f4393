/* Checks the format of single records, so that the code that then reads them need not. */
#include "control/data/record_formats.h"

#include <gempool/index.h>
#include <math.h>

#include "db/core/value.h"

#define INTEGER TYPE_BIT(GEM_INT)
#define STRING TYPE_BIT(GEM_STRING)
#define BYTES TYPE_BIT(GEM_BYTES)
#define REFERENCE TYPE_BIT(GEM_REFERENCE)
#define NIL TYPE_BIT(GEM_NIL)

enum {
    NUMBERED_KEY_SIZE = 1 + sizeof(uint64_t)
};

const struct field index_fields[] = {
    {"of", REFERENCE | NIL}, {"unique", TYPE_BIT(GEM_BOOL)}, {"name", STRING}, {"paths", STRING}, {0}};
const struct field migration_fields[] = {{"state", INTEGER | REFERENCE}, {0}};
const struct field fence_fields[] = {{"requires", STRING}, {"since", INTEGER}, {"holder", INTEGER}, {0}};
const struct field reply_fields[] = {{"expires", INTEGER}, {"box", BYTES}, {0}};
const struct field log_entry_fields[] = {{"time", INTEGER},
                                         {"pid", INTEGER},
                                         {"priority", INTEGER},
                                         {"origin", STRING},
                                         {"tag", STRING},
                                         {"label", STRING},
                                         {"attached", REFERENCE | NIL},
                                         {"details", STRING},
                                         {0}};

const char *const kind_names[] = {
    [GEM_OBJECT] = "object", [GEM_ARRAY] = "array", [GEM_DICT] = "dict",  [GEM_COUNTER] = "counter",
    [GEM_QUEUE] = "queue",   [GEM_BAG] = "bag",     [GEM_INDEX] = "index"};

const struct named_trait named_traits[] = {{"table", TRAIT_TABLE},
                                           {"list", TRAIT_LIST},
                                           {"through_dicts", TRAIT_THROUGH_DICTS},
                                           {"building", TRAIT_BUILDING},
                                           {"words", TRAIT_WORDS},
                                           {"declared", TRAIT_COLLECTION},
                                           {"record", TRAIT_RECORD},
                                           {"in_field", TRAIT_IN_FIELD},
                                           {"deleted", TRAIT_DELETED},
                                           {0}};

bool traits_fit(gem_kind kind, unsigned traits)
{
    unsigned possible = kind == GEM_INDEX ? TRAIT_THROUGH_DICTS | TRAIT_BUILDING | TRAIT_WORDS : TRAIT_PART;

    if (kind <= GEM_DICT && (traits & TRAIT_PART) != 0)
        possible |= TRAIT_IN_FIELD | (kind == GEM_DICT ? TRAIT_COLLECTION : 0);
    if (kind == GEM_OBJECT)
        possible |= TRAIT_RECORD | TRAIT_DELETED;
    if (kind <= GEM_DICT && (traits & TRAIT_TABLE) != 0)
        possible |= TRAIT_TABLE | TRAIT_LIST;
    return (traits & ~possible) == 0;
}

/* The next value, which fails the reader unless it has one of these types. */
static gem_value take(struct reader *reader, unsigned types)
{
    gem_value value = read_value(reader);

    if ((TYPE_BIT(value.type) & types) == 0 ||
        (value.type == GEM_STRING && !utf8_valid(value.string, value.size)))
        reader_fail(reader);
    return reader->failed ? gem_nil() : value;
}

static bool used_up(const struct reader *reader)
{
    return !reader->failed && reader->left == 0;
}

static bool is_one(struct reader reader, unsigned types)
{
    take(&reader, types);
    return used_up(&reader);
}

static bool has_fields(struct reader reader, const struct field *field)
{
    for (; field->name != NULL; field++)
        take(&reader, field->types);
    return used_up(&reader);
}

/* The last entry's id, and then each log loader's position. All are integers. */
static bool is_log_progress(struct reader reader)
{
    for (int count = 0; count < 3 || reader.left > 0; count++)
        take(&reader, INTEGER);
    return used_up(&reader);
}

gem_kind kind_at(struct key key, struct slice record)
{
    struct reader reader = reader_of(record);
    gem_value kind = take(&reader, INTEGER);

    if (id_is_implied_dict(key.id))
        return GEM_DICT;
    if (!id_is_possible(key.id) || key.size > 0 || kind.type != GEM_INT)
        return 0;
    kind.integer = kind.integer > 0 && kind.integer < 2 * TRAIT_LAST ? kind.integer % TRAIT_FIRST : 0;
    return kind.integer <= GEM_INDEX ? (gem_kind)kind.integer : 0;
}

static bool slots_fit(struct reader reader)
{
    bool fits = take(&reader, STRING).size <= GEM_KEY_LIMIT;

    while (fits && reader.left > 0) {
        fits = take(&reader, STRING).size <= GEM_KEY_LIMIT;
        take(&reader, ANY_TYPE);
    }
    return fits && used_up(&reader);
}

static bool is_plain_name(gem_value name)
{
    return name.size <= GEM_KEY_LIMIT && strlen(name.string) == name.size;
}

static bool definition_fits(struct reader reader)
{
    int parts = 1;

    if (!has_fields(reader, index_fields))
        return false;
    read_value(&reader);
    read_value(&reader);

    gem_value name = read_value(&reader);
    gem_value paths = read_value(&reader);
    for (const char *at = paths.string;; at++) {
        size_t size = strcspn(at, ".,");
        at += size;
        parts += *at == ',';
        if (size == 0 || *at == '\0')
            return size > 0 && parts <= GEM_INDEX_PART_LIMIT && is_plain_name(name) && is_plain_name(paths);
    }
}

static bool first_fits(gem_kind kind, struct reader reader)
{
    int64_t traits = take(&reader, INTEGER).integer - kind;

    if (traits < 0 || traits >= 2 * TRAIT_LAST || !traits_fit(kind, (unsigned)traits) ||
        ((traits & TRAIT_PART) != 0 && take(&reader, INTEGER).integer < 0))
        return false;
    if (kind == GEM_OBJECT)
        return slots_fit(reader);
    return kind == GEM_INDEX ? definition_fits(reader) : used_up(&reader);
}

static bool bag_element_fits(struct key key, struct reader reader)
{
    if (take(&reader, INTEGER).integer <= 0 || reader.left != key.size - 1 ||
        memcmp(reader.at, key.sub + 1, reader.left) != 0)
        return false;

    gem_value element = take(&reader, ANY_TYPE);
    return used_up(&reader) && element.size <= GEM_KEY_LIMIT &&
           !(element.type == GEM_DOUBLE && isnan(element.real));
}

static bool system_record_is_valid(struct key key, struct reader reader)
{
    switch (key.id) {
    case ID_MIGRATIONS:
        return utf8_valid(key.sub, key.size) &&
               has_fields(reader, memchr(key.sub, 0, key.size) != NULL ? migration_fields : fence_fields);
    case ID_REPLIES:
        return key.size == REPLY_KEY_SIZE && has_fields(reader, reply_fields);
    case ID_REPLIES_BY_TIME:
        return key.size == sizeof(uint64_t) + REPLY_KEY_SIZE && used_up(&reader);
    case ID_LOG:
        if (key.size == 1 && key.sub[0] == LOG_PROGRESS_TAG)
            return is_log_progress(reader);
        return key.size == NUMBERED_KEY_SIZE && key.sub[0] == LOG_ENTRY_TAG &&
               has_fields(reader, log_entry_fields);
    case ID_HIGHEST:
        return key.size == 0 && is_one(reader, INTEGER);
    case ID_COLLECTOR:
    case ID_CONTINUATIONS:
        return record_well_formed(read_rest(&reader));
    default:
        return false;
    }
}

bool record_is_valid(gem_kind kind, struct key key, struct slice record)
{
    struct reader reader = reader_of(record);

    if (kind == 0)
        return system_record_is_valid(key, reader);
    if (key.size == 0)
        return first_fits(kind, reader);
    switch (key.sub[0]) {
    case SUBKEY_BOOKKEEPING:
        if (range_has(range_of_dependencies(key.id), key))
            return kind <= GEM_COUNTER && key.size > NUMBERED_KEY_SIZE && record.size == 0;
        return (kind == GEM_DICT || kind == GEM_BAG) && is_one(reader, REFERENCE);
    case SUBKEY_SIZE:
        if (kind == GEM_DICT && key_compare(key, length_key(key.id)) == 0)
            return is_one(reader, INTEGER);
        if (kind == GEM_INDEX && key.size == 2)
            return key.sub[1] <= 1 && is_one(reader, key.sub[1] == 0 ? BYTES : INTEGER);
        return kind != GEM_OBJECT && key.size == 1 && is_one(reader, INTEGER);
    case SUBKEY_INTEGER:
        return (kind == GEM_ARRAY || kind == GEM_DICT) && key.size == NUMBERED_KEY_SIZE &&
               is_one(reader, ANY_TYPE);
    case SUBKEY_STRING:
        return kind == GEM_DICT && key.size - 1 <= GEM_KEY_LIMIT && utf8_valid(key.sub + 1, key.size - 1) &&
               is_one(reader, ANY_TYPE);
    case SUBKEY_ENTRY:
        if (kind == GEM_QUEUE)
            return key.size == 1 + APPEND_SUFFIX && is_one(reader, ANY_TYPE & ~NIL);
        return kind == GEM_BAG ? bag_element_fits(key, reader)
                               : kind == GEM_INDEX && record_well_formed(record);
    case SUBKEY_MEMBER:
        return kind == GEM_INDEX && take(&reader, BYTES).size > 0 && record_well_formed(record);
    default:
        return false;
    }
}

gem_value element_in(gem_kind kind, struct slice record)
{
    struct reader reader = reader_of(record);
    gem_value first = read_value(&reader);

    return kind == GEM_BAG ? read_value(&reader) : first;
}

int64_t occurrences_in(gem_kind kind, struct slice record)
{
    struct reader reader = reader_of(record);

    return kind == GEM_BAG ? read_value(&reader).integer : 1;
}

const char *system_id_name(uint64_t id)
{
    static const char *const names[] = {[ID_ROOT] = "the root",
                                        [ID_MIGRATIONS] = "the migrations",
                                        [ID_REPLIES] = "the stored replies",
                                        [ID_REPLIES_BY_TIME] = "the stored replies",
                                        [ID_LOG] = "the object log",
                                        [ID_COLLECTOR] = "the collector's notes",
                                        [ID_APPLICATIONS] = "the applications' parts",
                                        [ID_CONTINUATIONS] = "the continuations",
                                        [ID_HIGHEST] = "the collector's notes"};

    return id < sizeof names / sizeof *names && names[id] != NULL ? names[id] : "unknown records";
}

gem_value class_in(gem_kind kind, struct slice record)
{
    struct reader reader = reader_of(record);

    if (kind != GEM_OBJECT)
        return gem_string(kind_class(kind));
    read_header(&reader);

    gem_value name = take(&reader, STRING);
    return name.type == GEM_STRING ? name : gem_string("");
}
