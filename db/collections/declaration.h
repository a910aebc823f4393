/*
 * A collection's declaration, read from the JSON that docs/storage.md describes. Each field is stored in the
 * slot that it had at first, so a rename changes no record.
 */
#ifndef DB_COLLECTIONS_DECLARATION_H
#define DB_COLLECTIONS_DECLARATION_H

#include <gempool/collection.h>
#include <jansson.h>

#include "db/objects/index.h"

enum field_type {
    FIELD_STRING,
    FIELD_TEXT,
    FIELD_INTEGER,
    FIELD_NUMBER,
    FIELD_BOOLEAN,
    FIELD_TIME, /* seconds since 1970, as an integer or a double */
    FIELD_EMAIL,
    FIELD_ENUM,
    FIELD_REF,
    FIELD_PASSWORD, /* a list cannot be of this, or of any that follows */
    FIELD_LIST,
    FIELD_JSON,
    FIELD_FILE, /* an upload, as a request gives it */
    FIELD_ANY,  /* a slot that adopted records had, and that was never declared */
    FIELD_ID
};

enum on_delete {
    ON_DELETE_REFUSE,
    ON_DELETE_CASCADE,
    ON_DELETE_CLEAR
};

struct declared_field {
    const char *name;  /* in the stored declaration */
    const char *shown; /* what this process calls it; NULL if its code does not have it */
    gem_value slot;
    enum field_type type;
    enum field_type element; /* of a list; for any other, its type again */
    const char *to;
    enum on_delete on_delete;
    const json_t *values;
    const json_t *default_value; /* or NULL */
    gem_value min;
    gem_value max;
    bool optional;
    bool private;
    bool hashes; /* this process takes it for a password, whatever the newest code does */
    bool unique;
    bool nocase;
    bool retired; /* the newest code does not declare it */
    bool is_new;  /* the declaration before did not have it */
    bool indexed;
};

/* The fields that every record has. */
enum {
    FIELD_OF_ID,
    FIELD_OF_CREATED,
    FIELD_OF_UPDATED,
    FIRST_DECLARED_FIELD,
    ALL_FIELDS_LIMIT = FIRST_DECLARED_FIELD + GEM_FIELD_LIMIT
};

/* A field, as something to compare or sort by. */
struct term {
    const struct declared_field *field;
    bool nocase;
    bool descending;
};

/* An index that the declaration asks for. Its entries are in the order of its terms, and then of rising ids.
 */
struct wanted_index {
    const char *name;
    const char *paths;
    const char *text; /* its terms, for people */
    struct term terms[GEM_INDEX_PART_LIMIT];
    int term_count;
    bool unique;
    bool of_words;
};

#define WANTED_INDEX_PREFIX "declared: "

struct declaration {
    const char *name;
    const char *class_name;
    const json_t *json;
    bool has_own; /* this process has declared the collection */
    struct declared_field *fields;
    size_t field_count;
    struct wanted_index *indexes;
    size_t index_count;
};

/*
 * Takes the reference to the JSON. Unless own is NULL, it is this process's declaration, which decides what
 * is shown. Raises UsageError for what cannot work.
 */
struct declaration *declaration_read(TALLOC_CTX *owner, const char *name, json_t *json, const json_t *own);

/* The field that this process has under that name. The first gives NULL, and the second raises UsageError. */
const struct declared_field *field_shown_as(const struct declaration *declaration, gem_value name);
const struct declared_field *field_named(const struct declaration *declaration, gem_value name);

/* The field that is stored in that slot, or NULL. */
const struct declared_field *field_in_slot(const struct declaration *declaration, gem_value slot);

static inline bool field_holds_text(const struct declared_field *field)
{
    return field->element == FIELD_STRING || field->element == FIELD_TEXT || field->element == FIELD_EMAIL ||
           field->element == FIELD_ENUM;
}

static inline const char *field_label(const struct declared_field *field)
{
    return field->shown != NULL ? field->shown : field->name;
}

/* Reads "a, b nocase desc", as this process names them or as the declaration does. Returns how many. */
int terms_read(const struct declaration *declaration, const char *text, bool as_shown, struct term *terms);

/* Appends them in that form. */
void terms_write(struct buffer *text, const struct term *terms, int count);

/* wanted.c */

/* Fills in the declaration's indexes: those that it lists, and those that its unique fields and refs need. */
void declaration_want_indexes(struct declaration *declaration);

/* merge.c */

/*
 * What to store in place of `stored`, or NULL, for code that declares `own`. It keeps the fields that own
 * lacks, as retired. With has_records and nothing stored, a field's `was` names a slot that the records have.
 */
json_t *declaration_merge(const char *name, const json_t *stored, const json_t *own, bool has_records);

/* Adds a retired field for a slot that no field has, if there is room. */
void declaration_keep_slot(json_t *declaration, gem_value slot);

#endif
