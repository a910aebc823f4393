/*
 * How objects are laid out as records. docs/storage.md has the table of subkeys and records. The root is a
 * dict whose first record is implied.
 */
#ifndef DB_OBJECTS_LAYOUT_H
#define DB_OBJECTS_LAYOUT_H

#include <gempool/object.h>

#include "db/objects/header.h"
#include "db/transaction/records.h"

enum subkey_tag {
    SUBKEY_BOOKKEEPING,
    SUBKEY_SIZE, /* or a counter's sum */
    SUBKEY_INTEGER,
    SUBKEY_STRING,
    SUBKEY_ENTRY, /* of a queue, a bag or an index */
    SUBKEY_AFTER_ELEMENTS,
    SUBKEY_MEMBER /* where an element is in an index of format 1. It is never read */
};

/* An object that has been looked up. The record lasts as long as any from records_get. */
struct found {
    struct transaction *transaction;
    uint64_t id;
    gem_kind kind;
    unsigned traits;
    uint64_t parent;
    struct record *record; /* NULL for the root */
    struct reader rest;    /* of the record, after the header */
};

static inline bool is_table(const struct found *found)
{
    return (found->traits & TRAIT_TABLE) != 0;
}

/* About what a write costs besides its value. */
enum {
    SMALL_WRITE = 256
};

static inline bool id_is_implied_dict(uint64_t id)
{
    return id == ID_ROOT || id == ID_APPLICATIONS;
}

static inline bool id_is_possible(uint64_t id)
{
    return id_is_implied_dict(id) || (id >= ID_FIRST_FREE && id != KEY_END.id);
}

/* A first record, in the transaction's scratch buffer: the kind, with any traits, and then those values. The
 * second makes the object. */
struct slice spell_object(struct transaction *transaction, unsigned kind, const gem_value *values,
                          size_t count);
gem_object *create_object(struct transaction *transaction, unsigned kind, const gem_value *values,
                          size_t count);

/* Rewrites a first record with another header, and these bytes after it. */
void put_first_record(const struct found *found, struct header header, struct slice rest);

/* Looks an object up. find_object raises if there is none. */
bool try_find_object(struct transaction *transaction, uint64_t id, enum reading reading, struct found *found);
struct found find_object(struct transaction *transaction, gem_object *object, enum reading reading);

/* The same, and raises TypeError, naming the function, for another kind. */
struct found find_kind(struct transaction *transaction, gem_object *object, gem_kind kind,
                       const char *function);

/* "an object", "an array" and so on. */
const char *kind_phrase(gem_kind kind);

/* "Array", "Dict" and so on, for any kind but an object. */
const char *kind_class(gem_kind kind);

/* Raises TypeError: the function does not apply to this kind. */
_Noreturn void refuse_kind(const struct found *found, const char *function);

/* The key whose subkey is just this tag. */
struct key tagged_key(uint64_t id, enum subkey_tag tag);

/* Where a table that is a dict keeps its length. */
static inline struct key length_key(uint64_t id)
{
    return (struct key){id, (const uint8_t *)"\1", 2};
}

/* The bookkeeping records that lead from an object to the indexes that read it. A name cannot begin so. */
static inline struct range range_of_dependencies(uint64_t id)
{
    return (struct range){{id, (const uint8_t *)"\0", 2}, {id, (const uint8_t *)"\0\1", 2}};
}

/* The keys of all a collection's elements. */
struct range range_of_elements(uint64_t id);

/*
 * The record key of an element, after checking the key's type and size. A table that is an array keeps its
 * element 0 under the key 1, as Lua counts, so that it can become a dict without moving any.
 */
struct key element_key(struct held_key *room, const struct found *collection, gem_value key);

/* The reverse, and for a bag its element. A string points into the key, and may have no NUL after it. */
gem_value key_of_element(struct key key);

/* Raises unless the text can be a key, a slot's name or a class's; what says which. */
void check_name(gem_value name, const char *what);

/* Raises unless the value can be stored: text is UTF-8, and a reference leads somewhere. */
void check_value(struct transaction *transaction, gem_value value);

/* The transaction, once it is known that the value can be stored and that there is room for it. */
struct transaction *transaction_to_store(gem_value value);

/* Runs body(data) so that, if it raises, it has had no effect by the time that any handler hears of it. */
void all_or_nothing(struct transaction *transaction, gem_callback *body, void *data);

/* Hands out a value that was read from the record, keeping the record if the value points into it. */
gem_value lend_value(struct transaction *transaction, struct record *record, gem_value value);

#endif
