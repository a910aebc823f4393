/* Parses the filters, and applies them. */
#include "control/log/filter.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>

#include "control/base/failure.h"
#include "control/base/text.h"
#include "control/config/settings.h"
#include "db/core/clock.h"

#define DIGITS "0123456789"

bool filter_read_number(const char *what, const char *text, int64_t *number)
{
    errno = 0;
    *number = text[strspn(text, DIGITS)] == '\0' ? strtoll(text, NULL, 10) : 0;
    return (*number > 0 && errno == 0) || FAIL("%s must be a whole number from 1 up, not \"%s\"", what, text);
}

static bool read_priority(const char *text, gem_priority *priority)
{
    for (*priority = GEM_LOG_TRACE; gem_priority_name(*priority) != NULL; ++*priority) {
        if (text_equal(text, gem_priority_name(*priority)))
            return true;
    }
    return FAIL(
        "--priority must be trace, debug, transcript, info, interaction, warning, error or fatal, not \"%s\"",
        text);
}

static bool read_date(const char *text, int64_t *time_ms)
{
    static const char *const formats[] = {"%Y-%m-%dT%H:%M:%S", "%Y-%m-%d %H:%M:%S", "%Y-%m-%dT%H:%M",
                                          "%Y-%m-%d %H:%M", "%Y-%m-%d"};

    for (size_t i = 0; i < COUNT_OF(formats); i++) {
        struct tm date = {0};
        const char *rest = strptime(text, formats[i], &date);
        int64_t ms = 0;
        int day = date.tm_mday;
        if (rest != NULL && rest[0] == '.' && strspn(rest + 1, DIGITS) == 3) {
            ms = strtoll(rest + 1, NULL, 10);
            rest += strlen(".000");
        }
        if (text_equal(rest, "") || text_equal(rest, "Z")) {
            *time_ms = (int64_t)timegm(&date) * 1000 + ms;
            /* timegm takes 30 February for a day in March. */
            return date.tm_mday == day;
        }
    }
    return false;
}

static bool read_time(const char *what, const char *text, int64_t *time_ms)
{
    int64_t ago = settings_duration(text);

    *time_ms = clock_wall_ms() - ago;
    return ago >= 0 || read_date(text, time_ms) ||
           FAIL("%s must be how long ago, such as 10m or 2d, or a time in UTC, such as 2026-01-31T23:59, not "
                "\"%s\"",
                what, text);
}

bool filter_read(const struct invocation *invocation, struct filter *filter)
{
    const char *priority = option(invocation, "priority");
    const char *pid = option(invocation, "pid");
    const char *since = option(invocation, "since");
    const char *until = option(invocation, "until");

    *filter = (struct filter){.tag = option(invocation, "tag"),
                              .server = option(invocation, "server"),
                              .text = option(invocation, "text"),
                              .until = INT64_MAX};
    filter->any = priority != NULL || pid != NULL || since != NULL || until != NULL || filter->tag != NULL ||
                  filter->server != NULL || filter->text != NULL;
    return (priority == NULL || read_priority(priority, &filter->least)) &&
           (pid == NULL || filter_read_number("--pid", pid, &filter->pid)) &&
           (since == NULL || read_time("--since", since, &filter->since)) &&
           (until == NULL || read_time("--until", until, &filter->until));
}

/* An origin is NAME, or NAME-PORT. */
static bool is_of(const char *origin, const char *server)
{
    return text_starts(origin, server) && (origin[strlen(server)] == '\0' || origin[strlen(server)] == '-');
}

bool filter_passes(const struct filter *filter, const gem_log_entry *entry)
{
    return gem_log_priority(entry) >= filter->least && gem_log_time_ms(entry) >= filter->since &&
           gem_log_time_ms(entry) < filter->until &&
           (filter->pid == 0 || gem_log_pid(entry) == filter->pid) &&
           (filter->tag == NULL || text_equal(gem_log_tag(entry), filter->tag)) &&
           (filter->server == NULL || is_of(gem_log_origin(entry), filter->server)) &&
           (filter->text == NULL || strcasestr(gem_log_label(entry), filter->text) != NULL);
}
