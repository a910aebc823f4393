/* `gempool log`: lists, follows, shows and prunes entries. It holds no view while it prints. */
#include <gempool/exception.h>
#include <gempool/session.h>
#include <inttypes.h>
#include <poll.h>
#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>

#include "control/base/failure.h"
#include "control/base/process.h"
#include "control/base/text.h"
#include "control/log/commands.h"
#include "control/log/filter.h"
#include "control/log/loader.h"
#include "control/log/print.h"
#include "db/core/log.h"

enum {
    BATCH = 200,
    FOLLOW_MS = 200,
    FOLLOW_LAST = 10
};

struct query {
    struct invocation *invocation;
    struct filter filter;
    bool as_json;
    bool follows;
    int64_t last; /* how many, or 0 for all */
    int64_t id;   /* the entry to show, or the last that was listed */
    TALLOC_CTX *round;
    bool loaded;
};

/* Reads the entries that come next in one direction, and returns how many. They hang from owner. */
static size_t read_batch(TALLOC_CTX *owner, int64_t from, bool backwards, gem_log_entry *batch[BATCH])
{
    size_t count = 0;

    gem_begin();
    while (count < BATCH &&
           (batch[count] = (backwards ? gem_log_before : gem_log_after)(owner, from)) != NULL)
        from = gem_log_id(batch[count++]);
    gem_abort();
    return count;
}

/* For --last N: the id just before the newest N entries that pass the filters. */
static int64_t find_start(const struct query *query)
{
    gem_log_entry *batch[BATCH];
    int64_t left = query->last;
    int64_t id = INT64_MAX;

    for (size_t count = BATCH; count == BATCH && left > 0;) {
        count = read_batch(query->round, id, true, batch);
        for (size_t i = 0; i < count && left > 0; i++) {
            id = gem_log_id(batch[i]);
            left -= filter_passes(&query->filter, batch[i]);
        }
        talloc_free_children(query->round);
    }
    return query->last > 0 && left == 0 ? id - 1 : 0;
}

static void list_more(void *data)
{
    struct query *query = data;
    gem_log_entry *batch[BATCH];

    query->loaded = log_loader_run(query->round, query->invocation->home);
    if (query->id < 0)
        query->id = find_start(query);
    for (size_t count = BATCH; count == BATCH;) {
        count = read_batch(query->round, query->id, false, batch);
        for (size_t i = 0; i < count; i++) {
            query->id = gem_log_id(batch[i]);
            if (filter_passes(&query->filter, batch[i]) && query->as_json)
                puts(gem_log_json(batch[i]));
            else if (filter_passes(&query->filter, batch[i]))
                print_summary(batch[i]);
        }
        talloc_free_children(query->round);
    }
}

static gem_handling outlive_stone(const gem_exception *exception, void *data)
{
    const struct query *query = data;

    return query->follows && gem_exception_is(exception, GEM_VIEW_LOST) ? GEM_UNWIND : GEM_PASS;
}

/* The stored entries are listed even if the spool cannot be loaded: that is when they are most needed. */
static bool list(struct invocation *invocation, void *data)
{
    struct query *query = data;
    /* With no events asked for, it wakes only when the reader of a pipe has gone. */
    struct pollfd output = {STDOUT_FILENO, 0, 0};

    (void)invocation;
    query->id = -1;
    do {
        if (gem_guard(list_more, outlive_stone, query) != NULL) {
            talloc_free_children(query->round);
            gem_abort();
            query->loaded = true;
        }
    } while (query->follows && query->loaded && !ferror(stdout) && poll(&output, 1, FOLLOW_MS) <= 0);
    return query->loaded;
}

static bool show(struct invocation *invocation, void *data)
{
    const struct query *query = data;
    bool loaded = log_loader_run(invocation, invocation->home);

    gem_begin();
    gem_log_entry *entry = gem_log_find(invocation, query->id);
    gem_abort();
    if (entry == NULL)
        return loaded && FAIL("the log has no entry %" PRId64, query->id);
    if (query->as_json)
        puts(gem_log_json_with_source(entry));
    else
        print_whole(entry);
    return loaded;
}

static bool prune(struct invocation *invocation, void *data)
{
    const struct query *query = data;
    gem_log_entry *batch[BATCH];
    int64_t removed = 0;
    int64_t id = 0;

    if (!log_loader_run(invocation, invocation->home))
        return false;
    for (size_t count; (count = read_batch(query->round, id, false, batch)) > 0;) {
        int64_t more = 0;
        gem_begin();
        for (size_t i = 0; i < count; i++)
            more += filter_passes(&query->filter, batch[i]) && gem_log_remove(gem_log_id(batch[i]));
        if (gem_commit()) {
            removed += more;
            id = gem_log_id(batch[count - 1]);
        }
        talloc_free_children(query->round);
    }
    if (query->as_json)
        printf("{\"removed\":%" PRId64 "}\n", removed);
    else
        printf("removed %" PRId64 " %s\n", removed, removed == 1 ? "entry" : "entries");
    return true;
}

static bool check_action(const struct query *query)
{
    const char *action = query->invocation->operands[0];
    bool has_id = query->invocation->operands[1] != NULL;
    bool all = option(query->invocation, "all") != NULL;

    if (action != NULL && !text_equal(action, "show") && !text_equal(action, "prune"))
        return FAIL("the log's actions are show and prune, not \"%s\"", action);
    if (action != NULL && (query->follows || query->last > 0))
        return FAIL("log %s takes neither --follow nor --last", action);
    if (all && !text_equal(action, "prune"))
        return FAIL("--all is an option of log prune");
    if (text_equal(action, "show"))
        return (has_id && !query->filter.any) || FAIL("log show takes an ID, and no filters");
    if (action != NULL && (has_id || all == query->filter.any))
        return FAIL("log prune takes either filters, such as --until 7d, or --all");
    return true;
}

enum status command_log(struct invocation *invocation)
{
    const char *action = invocation->operands[0];
    const char *last = option(invocation, "last");
    struct query query = {.invocation = invocation,
                          .as_json = option(invocation, "json") != NULL,
                          .follows = option(invocation, "follow") != NULL};

    if (!filter_read(invocation, &query.filter) ||
        (last != NULL && !filter_read_number("--last", last, &query.last)) || !check_action(&query) ||
        (text_equal(action, "show") && !filter_read_number("the ID", invocation->operands[1], &query.id)))
        return STATUS_USAGE;
    if (access(text_format(invocation, "%s/data", invocation->home), F_OK) != 0)
        return status_of(FAIL("there is no repository in %s", invocation->home));
    if (query.follows && last == NULL && option(invocation, "since") == NULL)
        query.last = FOLLOW_LAST;
    query.round = must(talloc_new(invocation));
    setenv("GEMPOOL_COMMAND", process_self(), true);
    return log_loader_session(invocation, true,
                              action == NULL               ? list
                              : text_equal(action, "show") ? show
                                                           : prune,
                              &query);
}
