/*
 * How objects are laid out as records. Under an object's id:
 *
 *   subkey                            record
 *   (empty)                           its kind; for an object, then its class, then each slot's name and
 * value 01                                a collection's size; no record means 0 02, integer + 2^63 (8 bytes)
 * the element at that index or integer key 03, the string                    the element at that string key
 *
 * The root is a dict whose first record is implied.
 */
#ifndef DB_OBJECTS_LAYOUT_H
#define DB_OBJECTS_LAYOUT_H

#include <gempool/object.h>

#include "db/session/records.h"

enum subkey_tag {
    SUBKEY_SIZE = 1,
    SUBKEY_INTEGER,
    SUBKEY_STRING,
    SUBKEY_AFTER_ELEMENTS
};

/* An object that has been looked up. The record lasts as long as any from records_get. */
struct found {
    gem_session *session;
    uint64_t id;
    gem_kind kind;
    struct record *record; /* NULL for the root */
    struct reader rest;    /* of the record, after the kind */
};

/* Looks an object up. find_object raises if there is none. */
bool try_find_object(gem_session *session, uint64_t id, enum reading reading, struct found *found);
struct found find_object(gem_session *session, gem_object *object, enum reading reading);

/* "an object", "an array" and so on. */
const char *kind_phrase(gem_kind kind);

/* Raises TypeError: the function does not apply to this kind. */
_Noreturn void refuse_kind(const struct found *found, const char *function);

/* The key whose subkey is just this tag. */
struct key tagged_key(uint64_t id, enum subkey_tag tag);

/* The record key of an element, after checking the key's type and size. */
struct key element_key(struct held_key *room, const struct found *collection, gem_value key);

/* The reverse. A string points into the key, and has no NUL after it. */
gem_value key_of_element(struct key key);

/* Raises unless the text can be a key, a slot's name or a class's; what says which. */
void check_name(gem_value name, const char *what);

/* Raises unless the value can be stored: text is UTF-8, and a reference leads somewhere. */
void check_value(gem_session *session, gem_value value);

/* Hands out a value that was read from the record, keeping the record if the value points into it. */
gem_value lend_value(gem_session *session, struct record *record, gem_value value);

#endif
