/* Checks single values against their field. Nothing here needs a transaction. */
#ifndef DB_COLLECTIONS_VALUES_H
#define DB_COLLECTIONS_VALUES_H

#include "db/collections/declaration.h"

#define FIRST_TIME (-62135596800.0) /* the years 1 to 9999 */
#define END_OF_TIME 253402300800.0

enum {
    PROBLEM_SIZE = 200,
    TIME_TEXT_SIZE = 32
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

/* Whether a list may have that many elements. */
bool count_fits(const struct declared_field *field, int64_t count, char problem[PROBLEM_SIZE]);

/* Whether a value from outside stands for none. */
bool is_blank(const struct declared_field *field, gem_value value);

/* Nil for an array, an object or NULL. A string points into the JSON. */
gem_value scalar_of_json(const json_t *json);

/* Reads text that is only an integer, with space around it. */
bool integer_read(gem_value text, gem_value *integer);

/* time_text.c */

/* Reads a date, or a date and time as ISO 8601 has them. One with no zone is in UTC. */
bool time_read(gem_value text, gem_value *seconds);

/* As "2030-01-31T09:30:00.000Z". */
const char *time_write(gem_value seconds, char text[TIME_TEXT_SIZE]);

/* An integer if it is a whole second. */
gem_value time_of_ms(int64_t ms);

#endif
