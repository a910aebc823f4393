/* Each function reads its text in one notation. cells.c tries both, to see whether the text is ambiguous. */
#include "control/load/notation.h"

#include <string.h>
#include <time.h>

#include "control/base/text.h"

#define DIGITS "0123456789"

static bool copy_text(gem_value text, char copy[NOTATION_SIZE])
{
    if (text.size >= NOTATION_SIZE || memchr(text.string, 0, text.size) != NULL)
        return false;
    *(char *)mempcpy(copy, text.string, text.size) = '\0';
    return true;
}

/* The separator of thousands that the text begins with, or NULL. Some locales have a no-break space. */
static const char *separator_at(const char *at, char mark)
{
    static const char *const separators[] = {",", ".", " ", "'", "\xc2\xa0", "\xe2\x80\xaf", "\xe2\x80\x99"};

    for (size_t i = 0; *at != mark && i < COUNT_OF(separators); i++) {
        if (text_starts(at, separators[i]))
            return separators[i];
    }
    return NULL;
}

bool number_respell(gem_value text, char mark, char plain[NOTATION_SIZE])
{
    char copy[NOTATION_SIZE];
    const char *at = copy;

    if (!copy_text(text, copy))
        return false;
    if (*at == '-' || *at == '+')
        *plain++ = *at++;

    size_t count = strspn(at, DIGITS);
    const char *separator = count >= 1 && count <= 3 && *at != '0' ? separator_at(at + count, mark) : NULL;
    plain = mempcpy(plain, at, count);
    for (at += count; separator != NULL && text_starts(at, separator); at += 3) {
        at += strlen(separator);
        if (strspn(at, DIGITS) != 3)
            return false;
        plain = mempcpy(plain, at, 3);
    }
    if (*at == mark) {
        size_t decimals = strspn(++at, DIGITS);
        *plain++ = '.';
        plain = mempcpy(plain, at, decimals);
        at += decimals;
        count += decimals;
    }
    memcpy(plain, at, strlen(at) + 1);
    return count > 0 &&
           (*at == '\0' || ((*at == 'e' || *at == 'E') && at[1 + strspn(at + 1, "+-" DIGITS)] == '\0'));
}

static bool read_time_of_day(const char *text, const struct tm *date, char plain[NOTATION_SIZE])
{
    static const char *const formats[] = {"", " %H:%M", " %H:%M:%S", " %I:%M %p", " %I:%M:%S %p"};

    for (size_t i = 0; i < COUNT_OF(formats) && (*text == '\0' || *text == ' '); i++) {
        struct tm parts = *date;
        const char *end = strptime(text, formats[i], &parts);
        if (end != NULL && *end == '\0')
            return strftime(plain, NOTATION_SIZE, "%FT%T", &parts) > 0;
    }
    return false;
}

bool date_respell(gem_value text, bool day_first, char plain[NOTATION_SIZE])
{
    static const char *const formats[][2] = {{"%m/%d/%Y", "%d/%m/%Y"},
                                             {"%m.%d.%Y", "%d.%m.%Y"},
                                             {"%m-%d-%Y", "%d-%m-%Y"},
                                             {"%Y/%m/%d"},
                                             {"%Y-%m-%d"},
                                             {"%Y.%m.%d"},
                                             {"%d-%b-%Y"},
                                             {"%d %b %Y"},
                                             {"%b %d, %Y"}};
    char copy[NOTATION_SIZE];

    if (!copy_text(text, copy))
        return false;
    for (size_t i = 0; i < COUNT_OF(formats); i++) {
        struct tm date = {0};
        const char *end = strptime(copy, formats[i][day_first && formats[i][1] != NULL], &date);
        if (end != NULL && date.tm_year + 1900 >= 1000 && read_time_of_day(end, &date, plain))
            return true;
    }
    return false;
}
