/* Numbers and dates as spreadsheets spell them. */
#ifndef CONTROL_LOAD_NOTATION_H
#define CONTROL_LOAD_NOTATION_H

#include <gempool/value.h>

enum {
    NOTATION_SIZE = 64
};

/* Spells a number plainly, if it is one with that decimal mark. Its thousands may be grouped. */
bool number_respell(gem_value text, char mark, char plain[NOTATION_SIZE]);

/* Spells a date, and any time of day, as ISO 8601 does. Its year must have four digits. */
bool date_respell(gem_value text, bool day_first, char plain[NOTATION_SIZE]);

#endif
