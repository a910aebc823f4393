/*
 * Declared collections: records whose fields are checked on every write, and indexed for queries (query.h).
 *
 *     gem_declaration *posts = gem_declare_collection("posts");
 *     gem_declare_field(posts, "title", "string", .max = gem_int(120));
 *     gem_declare_field(posts, "author", "ref", .to = "users", .on_delete = "cascade");
 *     gem_declare_index(posts, "author, id desc");
 *
 *     gem_object *post = gem_create("posts", GEM_FIELD("title", "Tea"), GEM_FIELD("author", user));
 *     gem_set(post, "title", "Green tea");
 *
 * A record is an ordinary object, and the root's key "posts" is the dict from id to record. Beside its own
 * fields it has id, created_at and updated_at, which only gempool sets. A write that breaks the declaration
 * raises ValidationError, and one that names no field raises UsageError. Neither has any effect.
 */
#ifndef GEMPOOL_COLLECTION_H
#define GEMPOOL_COLLECTION_H

#include <gempool/value.h>

#define GEM_FIELD_LIMIT 250 /* in one collection, with those that earlier declarations had */

/* Declaring. These need no session. An application calls them when it is loaded. */

typedef struct gem_declaration gem_declaration;

typedef struct gem_collection_options {
    const char *name;
    const char *class_name; /* of its new records; NULL for the collection's name */
} gem_collection_options;

/* Begins a declaration, which replaces any that this process has made of that name. It is never freed. */
#define gem_declare_collection(...)                                                                          \
    gem_declare_collection_with(GEM_OPTIONS(gem_collection_options, .name = __VA_ARGS__))
gem_declaration *gem_declare_collection_with(const gem_collection_options *options, size_t size);

typedef struct gem_field_options {
    /* "string", "text", "integer", "number", "boolean", "time", "email", "password", "enum", "list", "json",
     * "file", "ref" */
    const char *type;
    const char *of;            /* a list's type of element: any but a password, a list, JSON or a file */
    const char *to;            /* the collection that a ref leads to */
    const char *on_delete;     /* when that record is deleted: "refuse", "cascade" or "clear" */
    const char *const *values; /* of an enum: GEM_LIST("draft", "sent") */
    const char *was;           /* the field's name in the last declaration */
    gem_value min; /* of a number or a time; or the characters of a string, or the elements of a list */
    gem_value max;
    gem_value default_value;
    const char *default_json; /* for a list or JSON */
    bool optional;
    bool private; /* replies leave it out */
    bool unique;
    bool nocase; /* it is compared and sorted without regard to case, as an email always is */
} gem_field_options;

/* These three raise UsageError for what cannot work. Declare a field before an index or a search names it. */
#define gem_declare_field(declaration, name, ...)                                                            \
    gem_declare_field_with(declaration, name, GEM_OPTIONS(gem_field_options, .type = __VA_ARGS__))
void gem_declare_field_with(gem_declaration *declaration, const char *name, const gem_field_options *options,
                            size_t size);

typedef struct gem_declared_index_options {
    const char *fields; /* "author, score desc, name nocase". One of them may be a list */
    bool unique;
} gem_declared_index_options;

#define gem_declare_index(declaration, ...)                                                                  \
    gem_declare_index_with(declaration, GEM_OPTIONS(gem_declared_index_options, .fields = __VA_ARGS__))
void gem_declare_index_with(gem_declaration *declaration, const gem_declared_index_options *options,
                            size_t size);

/* The fields that gem_search looks in, as "title, body". The language is for stemming; NULL is "english". */
void gem_declare_search(gem_declaration *declaration, const char *fields, const char *language);

/*
 * Brings the repository into line with this process's declarations, and finishes every index that is being
 * built, in small commits. A gem does so when it starts. It then aborts, and so raises UsageError if there
 * are uncommitted changes. Raises UsageError, naming records, if those that are stored do not fit.
 */
void gem_apply_declarations(void);

/* Ends a collection's declaration and drops its indexes. Its dict and records stay, as plain objects. */
bool gem_drop_collection(const char *collection);

/* Records. */

typedef struct gem_field {
    const char *name; /* NULL ends a list of these */
    gem_value value;  /* for a list or JSON, an array or a dict, which is copied unless it is new */
    /*
     * The value is from outside. A string is converted to the field's type, an id stands for its record, and
     * a blank string is nil, but for text that may be left out and has no min and is not unique.
     */
    bool convert;
} gem_field;

#define GEM_FIELD(name, value) ((gem_field){name, GEM_VALUE(value), false})

/* Makes a record. A field that is left out has its default. */
#define gem_create(collection, ...) gem_create_with(collection, (const gem_field[]){__VA_ARGS__, {0}})
gem_object *gem_create_with(const char *collection, const gem_field *fields);

/* Sets several fields of a record: all, or none if any is wrong. */
#define gem_update(record, ...) gem_update_with(record, (const gem_field[]){__VA_ARGS__, {0}})
void gem_update_with(gem_object *record, const gem_field *fields);

/* The record with that id, or NULL. The id may be a string of digits, as in a path. */
#define gem_record(collection, id) gem_record_with(collection, GEM_VALUE(id))
gem_object *gem_record_with(const char *collection, gem_value id);

/* The name of a record's collection, or NULL for any other object. */
const char *gem_collection_of(gem_object *object);

/*
 * Deletes a record, and deals with each ref to it as that field's on_delete says. False if it had been
 * deleted. Raises StillReferenced, with no effect, if one refuses. Only the id of a deleted record can be
 * read.
 */
bool gem_delete(gem_object *record);

/*
 * After a ValidationError in this transaction: the name of the wrong field at that position, from 0, and in
 * *problem what is wrong with it, such as "is required". NULL past the last.
 */
const char *gem_invalid_field(size_t position, const char **problem);

#endif
