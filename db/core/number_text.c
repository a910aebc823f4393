/* Spells integers and doubles, whatever locale the application has set. */
#include "db/core/number_text.h"

#include <float.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

const char *integer_text(int64_t integer, char space[NUMBER_TEXT_SIZE])
{
    uint64_t rest = integer < 0 ? 0 - (uint64_t)integer : (uint64_t)integer;
    char *at = &space[NUMBER_TEXT_SIZE - 1];

    *at = '\0';
    do {
        *--at = (char)('0' + rest % 10);
    } while ((rest /= 10) > 0);
    if (integer < 0)
        *--at = '-';
    return at;
}

const char *double_text(double real, char space[NUMBER_TEXT_SIZE])
{
    /* 17 digits always read back, but would show 0.1 as 0.10000000000000001. */
    for (int digits = DBL_DIG; digits <= DBL_DECIMAL_DIG; digits++) {
        snprintf(space, NUMBER_TEXT_SIZE, "%.*g", digits, real);
        if (strtod(space, NULL) == real)
            break;
    }

    /* The application may have set a locale whose decimal point is a comma, or has several bytes. */
    char *point = space + strspn(space, "-0123456789");
    if (*point == '\0') {
        memcpy(point, ".0", sizeof ".0");
    } else if (*point != 'e') {
        const char *fraction = point + strcspn(point, "0123456789");
        *point = '.';
        memmove(point + 1, fraction, strlen(fraction) + 1);
    }
    return space;
}
