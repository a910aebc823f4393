/* Times as ISO 8601 spells them. */
#include <ctype.h>
#include <math.h>
#include <time.h>

#include "db/collections/values.h"

enum {
    LONGEST_TIME = 48
};

gem_value time_of_ms(int64_t ms)
{
    return ms % 1000 == 0 ? gem_int(ms / 1000) : gem_double((double)ms / 1000);
}

static const char *read_milliseconds(const char *at, int *ms)
{
    if (*at != '.' || !isdigit((unsigned char)at[1]))
        return at;
    at++;
    for (int worth = 100; isdigit((unsigned char)*at); at++, worth /= 10)
        *ms += (*at - '0') * worth;
    return at;
}

bool time_read(gem_value text, gem_value *seconds)
{
    char copy[LONGEST_TIME];
    struct tm parts = {0};
    int ms = 0;

    /* strptime would take a year of two digits. */
    if (text.size >= sizeof copy || text.size < strlen("2030-01-31") || text.string[4] != '-')
        return false;
    *(char *)mempcpy(copy, text.string, text.size) = '\0';

    const char *at = strptime(copy, "%Y-%m-%d", &parts);
    if (at != NULL && (*at == 'T' || *at == ' ')) {
        at = strptime(at + 1, "%H:%M", &parts);
        if (at != NULL && *at == ':' && (at = strptime(at + 1, "%S", &parts)) != NULL)
            at = read_milliseconds(at, &ms);
        if (at != NULL && *at != '\0')
            at = strptime(at, "%z", &parts);
    }
    if (at != copy + text.size)
        return false;

    int day = parts.tm_mday;
    int64_t zone = parts.tm_gmtoff;
    int64_t whole = timegm(&parts);
    if (parts.tm_mday != day)
        return false;
    *seconds = time_of_ms((whole - zone) * 1000 + ms);
    return true;
}

/* Every record in a reply has two times, and strftime would be most of its cost. */
const char *time_write(gem_value seconds, char text[TIME_TEXT_SIZE])
{
    static const char form[] = "0000-00-00T00:00:00.000Z";
    int64_t ms =
        llround(fmin(fmax(gem_as_double(seconds) * 1000, FIRST_TIME * 1000), END_OF_TIME * 1000 - 1));
    int part = (int)((ms % 1000 + 1000) % 1000);
    struct tm parts;

    gmtime_r(&(time_t){(ms - part) / 1000}, &parts);

    int numbers[] = {parts.tm_year + 1900, parts.tm_mon + 1, parts.tm_mday, parts.tm_hour,
                     parts.tm_min,         parts.tm_sec,     part};
    size_t next = sizeof numbers / sizeof *numbers;
    memcpy(text, form, sizeof form);
    for (size_t at = strlen(form); at-- > 0;) {
        if (form[at] != '0') {
            next--;
        } else {
            text[at] = (char)('0' + numbers[next] % 10);
            numbers[next] /= 10;
        }
    }
    return text;
}
