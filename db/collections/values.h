/* Checks single values against their field. Nothing here needs a transaction. */
#ifndef DB_COLLECTIONS_VALUES_H
#define DB_COLLECTIONS_VALUES_H

#include "db/collections/declaration.h"
#include "db/collections/time_text.h"

enum {
    PROBLEM_SIZE = 200
};

enum origin {
    ORIGIN_CODE,    /* it must be of the field's type, though a time may be text and a record its id */
    ORIGIN_OUTSIDE, /* a string is converted */
    ORIGIN_STORED   /* it must fit as it is, and a password is its hash */
};

/* Writes what is wrong with a value, as "must be an integer", and returns false. */
bool problem_is(char problem[PROBLEM_SIZE], const char *format, ...) __attribute__((format(printf, 2, 3)));

/* Converts a value to the type of the field, or of its elements. That is not a ref, a list or JSON. */
bool scalar_convert(const struct declared_field *field, gem_value *value, enum origin origin,
                    char problem[PROBLEM_SIZE]);

/* The same, and checks its form and bounds. */
bool scalar_fits(const struct declared_field *field, gem_value *value, enum origin origin,
                 char problem[PROBLEM_SIZE]);

/* Whether it begins as what a password field stores does. */
bool is_stored_password(gem_value value);

/* Whether a list may have that many elements, or a file that many bytes. */
bool count_fits(const struct declared_field *field, int64_t count, char problem[PROBLEM_SIZE]);

/* Whether a value from outside stands for none. */
bool is_blank(const struct declared_field *field, gem_value value);

/* Nil for an array, an object or NULL. A string points into the JSON. */
gem_value scalar_of_json(const json_t *json);

/* Without the white space at either end. */
gem_value text_trimmed(gem_value text);

/* Reads text that is only an integer, with space around it. */
bool integer_read(gem_value text, gem_value *integer);

#endif
