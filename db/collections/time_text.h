/* Times as ISO 8601 text. */
#ifndef DB_COLLECTIONS_TIME_TEXT_H
#define DB_COLLECTIONS_TIME_TEXT_H

#include <gempool/value.h>

#define FIRST_TIME (-62135596800.0) /* the years 1 to 9999 */
#define END_OF_TIME 253402300800.0

enum {
    TIME_TEXT_SIZE = 32
};

/* Reads a date, or a date and time as ISO 8601 has them. One with no zone is in UTC. */
bool time_read(gem_value text, gem_value *seconds);

/* As "2030-01-31T09:30:00.000Z". */
const char *time_write(gem_value seconds, char text[TIME_TEXT_SIZE]);

/* An integer if it is a whole second. */
gem_value time_of_ms(int64_t ms);

#endif
