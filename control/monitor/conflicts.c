/*
 * The command conflicts. It adds up the object log's entries of that tag, and the tallies that gems have yet
 * to write there.
 */
#include <gempool/object.h>
#include <gempool/session.h>
#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "control/base/failure.h"
#include "control/base/process.h"
#include "control/base/text.h"
#include "control/config/registry.h"
#include "control/log/filter.h"
#include "control/log/loader.h"
#include "control/monitor/commands.h"
#include "control/supervisor/pidfile.h"
#include "db/core/clock.h"
#include "db/core/gauges.h"
#include "db/core/log.h"

enum {
    USUAL_TOP = 20,
    USUAL_SPAN_MS = 3600 * 1000,
    DISORDER_MS = 60 * 1000 /* how far the order of entries may differ from that of their times */
};

struct hot_spot {
    const char *route;
    int64_t object;
    int64_t reruns;
};

struct totals {
    struct filter filter;
    int64_t top;
    struct hot_spot *spots;
    size_t count;
    json_t *places; /* of the spots, by object and route */
    int64_t total;  /* with the reruns that no spot accounts for */
};

static void count_spot(struct totals *totals, const char *route, size_t route_size, int64_t object,
                       int64_t reruns)
{
    char *shown = text_printable(totals, route, route_size);
    const char *key = text_format(shown, "%" PRId64 " %s", object, shown);
    const json_t *place = json_object_get(totals->places, key);

    if (place != NULL) {
        totals->spots[json_integer_value(place)].reruns += reruns;
        talloc_free(shown);
        return;
    }
    json_object_set_new(totals->places, key, json_integer((json_int_t)totals->count));
    totals->spots = must(talloc_realloc(totals, totals->spots, struct hot_spot, totals->count + 1));
    totals->spots[totals->count++] = (struct hot_spot){shown, object, reruns};
}

static void count_tallies(struct totals *totals, const char *home)
{
    struct gauges read;

    for (struct running **gem = pidfile_gems(totals, home, totals->filter.server); *gem != NULL; gem++) {
        if (!gauges_read((*gem)->pid, &read))
            continue;
        totals->total += read.tally.total;
        for (const struct spot *spot = read.tally.spots; spot < read.tally.spots + SPOT_LIMIT; spot++) {
            if (spot->count > 0)
                count_spot(totals, spot->route, strnlen(spot->route, SPOT_ROUTE_SIZE), (int64_t)spot->object,
                           spot->count);
        }
    }
}

static void count_entry(struct totals *totals, gem_log_entry *entry)
{
    const json_t *conflict =
        json_object_get(json_owned(entry, json_loads(gem_log_json(entry), 0, NULL)), "conflict");
    const char *route = json_text(conflict, "route");

    totals->total += json_number(conflict, "reruns");
    if (route != NULL)
        count_spot(totals, route, strlen(route), json_number(conflict, "object"),
                   json_number(conflict, "reruns"));
}

static void count_log(struct totals *totals)
{
    gem_log_entry *entry;

    for (int64_t id = INT64_MAX; (entry = gem_log_before(totals, id)) != NULL; talloc_free(entry)) {
        if (gem_log_time_ms(entry) + DISORDER_MS < totals->filter.since)
            break;
        id = gem_log_id(entry);
        if (filter_passes(&totals->filter, entry))
            count_entry(totals, entry);
    }
}

static int hotter_first(const void *left, const void *right)
{
    const struct hot_spot *a = left, *b = right;

    if (a->reruns != b->reruns)
        return a->reruns > b->reruns ? -1 : 1;
    return a->object != b->object ? (a->object < b->object ? -1 : 1) : strcmp(a->route, b->route);
}

/* A NULL route stands for all the rest. */
static void print_spot(struct totals *totals, const struct hot_spot *spot, bool as_json)
{
    gem_object *object = gem_find((uint64_t)spot->object);
    const char *name = object != NULL ? gem_class_of(object) : NULL;

    if (as_json)
        fputs(json_line(totals,
                        json_owned(totals, must(json_pack(
                                               "{sI ss? so ss?}", "reruns", (json_int_t)spot->reruns, "route",
                                               spot->route, "object",
                                               spot->object != 0 ? json_integer(spot->object) : json_null(),
                                               "class", name)))),
              stdout);
    else
        printf("%10" PRId64 " %5.1f%%  %-12s %-20s %s\n", spot->reruns,
               100.0 * (double)spot->reruns / (double)totals->total,
               spot->object != 0 ? text_format(totals, "%" PRId64, spot->object) : "-",
               name != NULL ? text_printable(totals, name, strlen(name)) : "-",
               spot->route != NULL ? spot->route : "(all others)");
}

static bool list_spots(struct invocation *invocation, void *data)
{
    struct totals *totals = data;
    bool as_json = option(invocation, "json") != NULL;

    /*
     * The spool is loaded before the tallies are read, so one that is being written may be missed, but is
     * never counted twice.
     */
    if (!log_loader_run(totals, invocation->home))
        fprintf(stderr, "gempool: some reruns are not counted: %s\n", failure());
    gem_begin();
    count_tallies(totals, invocation->home);
    count_log(totals);
    gem_abort();

    int64_t rest = totals->total;
    if (totals->count > 0)
        qsort(totals->spots, totals->count, sizeof *totals->spots, hotter_first);
    if (!as_json && totals->total == 0)
        puts("no reruns");
    else if (!as_json)
        printf("%10s %6s  %-12s %-20s %s\n", "RERUNS", "SHARE", "OBJECT", "CLASS", "ROUTE");
    for (size_t i = 0; i < totals->count && i < (size_t)totals->top; i++) {
        print_spot(totals, &totals->spots[i], as_json);
        rest -= totals->spots[i].reruns;
    }
    if (rest > 0)
        print_spot(totals, &(struct hot_spot){.reruns = rest}, as_json);
    return true;
}

enum status command_conflicts(struct invocation *invocation)
{
    struct totals *totals = must(talloc_zero(invocation, struct totals));
    const char *name = invocation->operands[0];
    const char *top = option(invocation, "top");

    totals->top = USUAL_TOP;
    totals->places = json_owned(totals, json_object());
    if (!filter_read(invocation, &totals->filter) ||
        (top != NULL && !filter_read_number("--top", top, &totals->top)))
        return STATUS_USAGE;
    if (option(invocation, "since") == NULL)
        totals->filter.since = clock_wall_ms() - USUAL_SPAN_MS;
    totals->filter.tag = "conflict";
    totals->filter.server = name;
    if (name != NULL && !registry_has(invocation->home, name))
        return STATUS_FAILED;
    if (access(text_format(invocation, "%s/data", invocation->home), F_OK) != 0)
        return status_of(FAIL("there is no repository in %s", invocation->home));
    setenv("GEMPOOL_COMMAND", process_self(), true);
    return log_loader_session(invocation, true, list_spots, totals);
}
