/*
 * Reading a member of one of jansson's objects. The object may be NULL. A member that is missing, or has
 * another type, reads as NULL, "", 0 or false.
 */
#ifndef DB_CORE_JSON_GET_H
#define DB_CORE_JSON_GET_H

#include <jansson.h>
#include <stdbool.h>
#include <stdint.h>

static inline const char *json_text(const json_t *object, const char *key)
{
    return json_string_value(json_object_get(object, key));
}

static inline const char *json_text_or_empty(const json_t *object, const char *key)
{
    const char *text = json_text(object, key);

    return text != NULL ? text : "";
}

static inline int64_t json_number(const json_t *object, const char *key)
{
    return json_integer_value(json_object_get(object, key));
}

static inline bool json_flag(const json_t *object, const char *key)
{
    return json_is_true(json_object_get(object, key));
}

#endif
