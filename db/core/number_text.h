/* Numbers as JSON and templates spell them. Nothing here allocates or takes a lock. */
#ifndef DB_CORE_NUMBER_TEXT_H
#define DB_CORE_NUMBER_TEXT_H

#include <stdint.h>

enum {
    NUMBER_TEXT_SIZE = 32
};

/*
 * A number's text, somewhere in space, and the same in any locale. A double must be finite. Its text reads
 * back as the same double, and never as an integer.
 */
const char *integer_text(int64_t integer, char space[NUMBER_TEXT_SIZE]);
const char *double_text(double real, char space[NUMBER_TEXT_SIZE]);

#endif
