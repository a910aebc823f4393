/* What each record must look like, and what an export calls its values. docs/storage.md has the tables. */
#ifndef CONTROL_DATA_RECORD_FORMATS_H
#define CONTROL_DATA_RECORD_FORMATS_H

#include "db/objects/layout.h"

#define TYPE_BIT(type) (1U << (type))
#define ANY_TYPE (~0U)

/* The subkeys under ID_LOG, and the size of one under ID_REPLIES. */
enum {
    LOG_PROGRESS_TAG = 1,
    LOG_ENTRY_TAG = 2,
    REPLY_KEY_SIZE = 17
};

/* The first line of an export names these. */
#define EXPORT_FORMAT "gempool export"
#define EXPORT_VERSION 2

struct field {
    const char *name;
    unsigned types;
};

/* Each ends with a field that has no name. An index's are those after its kind. */
extern const struct field index_fields[], migration_fields[], fence_fields[], reply_fields[],
    log_entry_fields[];

/* "object", "array" and so on. */
extern const char *const kind_names[GEM_INDEX + 1];

/* The traits that an export writes as a member that is true. The list ends with one that has no name. */
struct named_trait {
    const char *name;
    enum trait trait;
};

extern const struct named_trait named_traits[];

/* Whether an object of that kind can have those traits. */
bool traits_fit(gem_kind kind, unsigned traits);

/* The kind of the object whose lowest key this is; 0 for gempool's own records, or without a first record. */
gem_kind kind_at(struct key key, struct slice record);

/* Whether a record is one that an object of that kind, or one of gempool's own ids, can have. */
bool record_is_valid(gem_kind kind, struct key key, struct slice record);

static inline bool is_element(struct key key)
{
    return range_has(range_of_elements(key.id), key);
}

/* The value that an element's record holds, and how many times a bag has it. */
gem_value element_in(gem_kind kind, struct slice record);
int64_t occurrences_in(gem_kind kind, struct slice record);

/* What the records under one of gempool's own ids are, such as "the object log". */
const char *system_id_name(uint64_t id);

/* The name of an object's class, or of its kind, from its first record. It points into the record. */
gem_value class_in(gem_kind kind, struct slice record);

#endif
