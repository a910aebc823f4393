/*
 * Persistent objects, read and changed in the current session's transaction.
 *
 * A new object persists when a commit finds it reachable from the root; otherwise it ends with the
 * transaction. One set of functions serves the kinds that have keys:
 *
 *   object   a class name and slots, keyed by name    two transactions conflict when both write it
 *   array    a sequence, keyed from 0                 when both write it
 *   dict     an ordered map, by integer or string     when both write the same key
 *
 * A key of the wrong type raises TypeError. The keys 7 and "7" differ, and integers sort before strings.
 */
#ifndef GEMPOOL_OBJECT_H
#define GEMPOOL_OBJECT_H

#include <gempool/value.h>

/* The longest string key, slot name or class name, in bytes. A longer one raises LimitError. */
#define GEM_KEY_LIMIT 1024

typedef enum gem_kind {
    GEM_OBJECT = 1,
    GEM_ARRAY,
    GEM_DICT,
    GEM_COUNTER, /* these three are in shared.h */
    GEM_QUEUE,
    GEM_BAG,
    GEM_INDEX /* index.h */
} gem_kind;

/* The dict that everything persistent is reachable from. */
gem_object *gem_root(void);

gem_object *gem_new_object(const char *class_name);
gem_object *gem_new_array(void);
gem_object *gem_new_dict(void);

gem_kind gem_kind_of(gem_object *object);

/* The name given to gem_new_object, or the kind's name, such as "Array". It lasts like a string value. */
const char *gem_class_of(gem_object *object);

/* An object's id, which no other object ever has, and the handle for an id: NULL if the view has no such
 * object. */
uint64_t gem_id(gem_object *object);
gem_object *gem_find(uint64_t id);

/* The number of slots or elements. It does not load a collection. */
int64_t gem_size(gem_object *object);

/* The value under a key, or nil if there is none. */
#define gem_get(object, key) gem_get_with(object, GEM_VALUE(key))
gem_value gem_get_with(gem_object *object, gem_value key);

/* Whether the key is there, even if it holds nil. */
#define gem_has(object, key) gem_has_with(object, GEM_VALUE(key))
bool gem_has_with(gem_object *object, gem_value key);

/*
 * Typed getters. Another type raises TypeError, and so does a missing key or nil, except that gem_get_object
 * gives NULL and the _or forms give their default. gem_get_double takes an integer too.
 */
#define gem_get_bool(object, key) (gem_get_typed(object, GEM_VALUE(key), GEM_BOOL).boolean)
#define gem_get_int(object, key) (gem_get_typed(object, GEM_VALUE(key), GEM_INT).integer)
#define gem_get_double(object, key) (gem_get_typed(object, GEM_VALUE(key), GEM_DOUBLE).real)
#define gem_get_string(object, key) (gem_get_typed(object, GEM_VALUE(key), GEM_STRING).string)
#define gem_get_bytes(object, key) gem_get_typed(object, GEM_VALUE(key), GEM_BYTES) /* .bytes and .size */
#define gem_get_object(from, key)                                                                            \
    gem_as_object(gem_get_typed_or(from, GEM_VALUE(key), GEM_REFERENCE, gem_nil()))
#define gem_get_bool_or(object, key, otherwise)                                                              \
    (gem_get_typed_or(object, GEM_VALUE(key), GEM_BOOL, gem_bool(otherwise)).boolean)
#define gem_get_int_or(object, key, otherwise)                                                               \
    (gem_get_typed_or(object, GEM_VALUE(key), GEM_INT, gem_int(otherwise)).integer)
#define gem_get_double_or(object, key, otherwise)                                                            \
    (gem_get_typed_or(object, GEM_VALUE(key), GEM_DOUBLE, gem_double(otherwise)).real)
#define gem_get_string_or(object, key, otherwise)                                                            \
    (gem_get_typed_or(object, GEM_VALUE(key), GEM_STRING, gem_string(otherwise)).string)
#define gem_get_bytes_or(object, key, otherwise)                                                             \
    gem_get_typed_or(object, GEM_VALUE(key), GEM_BYTES, otherwise)
gem_value gem_get_typed(gem_object *object, gem_value key, gem_type type);
gem_value gem_get_typed_or(gem_object *object, gem_value key, gem_type type, gem_value otherwise);

/*
 * Stores a value under a key. An array takes an index up to its size, which appends, and raises RangeError
 * for any other. A string that is not UTF-8 raises TypeError: store it as bytes.
 */
#define gem_set(object, key, value) gem_set_with(object, GEM_VALUE(key), GEM_VALUE(value))
#define gem_set_bool(object, key, value) gem_set_with(object, GEM_VALUE(key), gem_bool(value))
void gem_set_with(gem_object *object, gem_value key, gem_value value);

/* Removes a slot, a dict's key, or one occurrence of a bag's element. Returns whether it was there. */
#define gem_remove(object, key) gem_remove_with(object, GEM_VALUE(key))
bool gem_remove_with(gem_object *object, gem_value key);

/* Adds a value at the end of an array or a queue, or to a bag. */
#define gem_add(collection, value) gem_add_with(collection, GEM_VALUE(value))
void gem_add_with(gem_object *collection, gem_value value);

/* Removes an array's last element and returns it, or nil if the array is empty. */
gem_value gem_pop(gem_object *array);

/* Writes an object without changing it, so that two transactions that both touch it conflict. */
void gem_touch(gem_object *object);

#endif
