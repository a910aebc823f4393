/*
 * A list's final read gives the order of its appends, and each value names the transaction that appended it.
 * So every read shows which transactions came before it and which after, and those orders must not meet in a
 * cycle.
 *
 * Under snapshot isolation a transaction is two nodes, its view and then its commit. One that overwrites or
 * reads another's append took its view after that commit; one that missed an append took its view before it.
 * Serializable is the same, but with the view and the commit as one node.
 */
#include "tests/torture/checker.h"

#include <inttypes.h>
#include <stdlib.h>
#include <string.h>

#include "db/core/buffer.h"
#include "tests/support/suite.h"
#include "tests/torture/order.h"

enum {
    CYCLE_SHOWN = 8
};

#define NOWHERE SIZE_MAX

const char *const anomaly_names[ANOMALY_COUNT] = {"lost",
                                                  "applied twice",
                                                  "read and then vanished",
                                                  "aborted and yet kept",
                                                  "invented",
                                                  "torn",
                                                  "own write missed",
                                                  "stale view",
                                                  "dependency cycle",
                                                  "no final read"};

struct append {
    int64_t value;
    size_t list;
    size_t writer;
    size_t place; /* in the final list, or NOWHERE */
};

struct element {
    size_t writer;    /* or NOWHERE */
    int64_t known_at; /* when a client first knew of it, or of a later one */
};

struct list {
    const struct step *final;
    struct element *elements;
};

struct check {
    const struct history *history;
    gem_isolation isolation;
    struct findings findings;
    struct append *appends; /* by value */
    size_t append_count;
    struct list *lists;
    struct order *order;
};

static __attribute__((format(printf, 4, 5))) void note(struct check *check, enum anomaly anomaly, size_t who,
                                                       const char *format, ...)
{
    char **report = &check->findings.report;
    va_list arguments;

    if (check->findings.anomalies[anomaly]++ > 0)
        return;
    *report = talloc_asprintf_append(*report, "%s: ", anomaly_names[anomaly]);
    va_start(arguments, format);
    *report = talloc_vasprintf_append(*report, format, arguments);
    va_end(arguments);
    *report = talloc_asprintf_append(*report, "%s%.300s\n", who != NOWHERE ? "\n    " : "",
                                     who != NOWHERE ? check->history->transactions[who].line : "");
}

static int compare_appends(const void *a, const void *b)
{
    int64_t first = ((const struct append *)a)->value;
    int64_t second = ((const struct append *)b)->value;

    return (first > second) - (first < second);
}

static struct append *append_of(const struct check *check, int64_t value)
{
    return bsearch(&(struct append){.value = value}, check->appends, check->append_count,
                   sizeof(struct append), compare_appends);
}

static void gather_steps(struct check *check)
{
    struct buffer appends = {.owner = check};

    buffer_reserve(&appends, sizeof(struct append));
    for (size_t who = 0; who < check->history->count; who++) {
        const struct transaction *transaction = &check->history->transactions[who];
        check->findings.fates[transaction->fate]++;
        for (const struct step *step = transaction->steps; step < transaction->steps + transaction->count;
             step++) {
            if (step->appends)
                buffer_add(&appends, &(struct append){step->values[0], step->list, who, NOWHERE},
                           sizeof(struct append));
            else if (transaction->fate == FATE_FINAL)
                check->lists[step->list].final = step;
        }
    }
    check->appends = (struct append *)appends.data;
    check->append_count = appends.size / sizeof(struct append);
    qsort(check->appends, check->append_count, sizeof(struct append), compare_appends);
    for (size_t i = 1; i < check->append_count; i++) {
        if (check->appends[i].value == check->appends[i - 1].value)
            ck_abort_msg("the history appends %" PRId64 " twice", check->appends[i].value);
    }
}

static size_t view_of(size_t who)
{
    return 2 * who;
}

static size_t commit_of(const struct check *check, size_t who)
{
    return 2 * who + (check->isolation == GEM_SNAPSHOT);
}

static void saw(struct check *check, size_t who, size_t writer, const char *why)
{
    if (writer != NOWHERE && who != NOWHERE && writer != who)
        order_add(check->order, (struct precedence){commit_of(check, writer), view_of(who), why});
}

static void missed(struct check *check, size_t who, size_t writer)
{
    if (writer != NOWHERE && writer != who)
        order_add(check->order,
                  (struct precedence){view_of(who), commit_of(check, writer), "missed an append of"});
}

static void place_elements(struct check *check, size_t number)
{
    struct list *list = &check->lists[number];

    list->elements = talloc_array(check, struct element, (unsigned)list->final->count);
    for (size_t place = 0; place < list->final->count; place++) {
        int64_t value = list->final->values[place];
        struct append *append = append_of(check, value);
        list->elements[place] = (struct element){NOWHERE, INT64_MAX};
        if (append == NULL || append->list != number) {
            note(check, ANOMALY_INVENTED, NOWHERE, "%" PRId64 " in list %zu", value, number);
        } else if (append->place != NOWHERE) {
            note(check, ANOMALY_TWICE, append->writer, "%" PRId64 " in list %zu", value, number);
        } else {
            append->place = place;
            list->elements[place].writer = append->writer;
            if (place > 0)
                saw(check, append->writer, list->elements[place - 1].writer, "was appended to by");
        }
    }
}

static void learn_of(struct check *check, size_t list, size_t place, int64_t when)
{
    int64_t *known_at = &check->lists[list].elements[place].known_at;

    *known_at = when < *known_at ? when : *known_at;
}

/* Whether a transaction's last append to the same list, if it has one, lies just before this one. */
static bool follows_own(const struct check *check, const struct transaction *transaction,
                        const struct step *step)
{
    for (const struct step *earlier = step; earlier-- > transaction->steps;) {
        if (earlier->appends && earlier->list == step->list) {
            size_t place = append_of(check, earlier->values[0])->place;
            return place == NOWHERE || place + 1 == append_of(check, step->values[0])->place;
        }
    }
    return true;
}

static void check_appends(struct check *check, size_t who)
{
    const struct transaction *transaction = &check->history->transactions[who];
    const struct step *absent = NULL;
    bool any = false;

    for (const struct step *step = transaction->steps; step < transaction->steps + transaction->count;
         step++) {
        if (check->lists[step->list].final == NULL) {
            note(check, ANOMALY_UNREAD, who, "list %zu", step->list);
        } else if (step->appends && append_of(check, step->values[0])->place == NOWHERE) {
            absent = step;
        } else if (step->appends) {
            any = true;
            if (!follows_own(check, transaction, step))
                note(check, ANOMALY_TORN, who, "%" PRId64 " is out of place", step->values[0]);
            if (was_answered(transaction))
                learn_of(check, step->list, append_of(check, step->values[0])->place, transaction->ended);
        }
    }
    if (absent != NULL && was_answered(transaction))
        note(check, ANOMALY_LOST, who, "%" PRId64 " is not in list %zu", absent->values[0], absent->list);
    else if (absent != NULL && any)
        note(check, ANOMALY_TORN, who, "%" PRId64 " is not in list %zu", absent->values[0], absent->list);
    if (any && transaction->fate == FATE_FAILED)
        note(check, ANOMALY_ABORTED, who, "it left values");
    check->findings.landed += any && transaction->fate == FATE_UNKNOWN;
}

static bool begins_final(const struct check *check, const struct step *read)
{
    const struct step *final = check->lists[read->list].final;

    return final != NULL && read->count <= final->count &&
           memcmp(read->values, final->values, read->count * sizeof *read->values) == 0;
}

/* How much of a read came from its view. The rest must be just what the transaction had appended by then. */
static size_t size_in_view(struct check *check, size_t who, const struct step *read)
{
    const struct transaction *transaction = &check->history->transactions[who];
    size_t size = read->count;
    bool sound = true;

    for (const struct step *earlier = read; sound && earlier-- > transaction->steps;) {
        if (earlier->appends && earlier->list == read->list)
            sound = size > 0 && read->values[--size] == earlier->values[0];
    }
    for (size_t place = 0; sound && place < size; place++)
        sound = check->lists[read->list].elements[place].writer != who;
    if (!sound)
        note(check, ANOMALY_OWN_WRITE, who, "in list %zu", read->list);
    return sound ? size : NOWHERE;
}

typedef void read_check(struct check *check, size_t who, const struct step *read);

static void check_survival(struct check *check, size_t who, const struct step *read)
{
    if (!begins_final(check, read))
        note(check, ANOMALY_VANISHED, who, "list %zu did not end as it was read", read->list);
    else if (read->count > 0)
        learn_of(check, read->list, read->count - 1, check->history->transactions[who].ended);
}

static void check_view(struct check *check, size_t who, const struct step *read)
{
    const struct list *list = &check->lists[read->list];
    size_t size = begins_final(check, read) ? size_in_view(check, who, read) : NOWHERE;

    if (size == NOWHERE)
        return;
    if (size > 0)
        saw(check, who, list->elements[size - 1].writer, "was read by");
    if (size == list->final->count)
        return;
    missed(check, who, list->elements[size].writer);
    if (list->elements[size].known_at < check->history->transactions[who].began)
        note(check, ANOMALY_STALE, who, "%" PRId64 " was known to be in list %zu at %" PRId64,
             list->final->values[size], read->list, list->elements[size].known_at);
}

static void each_read(struct check *check, read_check *examine)
{
    for (size_t who = 0; who < check->history->count; who++) {
        const struct transaction *transaction = &check->history->transactions[who];
        for (size_t i = 0; i < transaction->count && was_answered(transaction); i++) {
            const struct step *step = &transaction->steps[i];
            if (!step->appends && check->lists[step->list].final != NULL)
                examine(check, who, step);
        }
    }
}

static void spread_knowledge(struct check *check)
{
    for (size_t number = 0; number < check->history->lists; number++) {
        const struct list *list = &check->lists[number];
        for (size_t place = list->final != NULL ? list->final->count : 0; place > 1; place--)
            learn_of(check, number, place - 2, list->elements[place - 1].known_at);
    }
}

struct moment {
    int64_t time;
    bool ends;
    size_t who;
};

static int compare_moments(const void *a, const void *b)
{
    const struct moment *first = a;
    const struct moment *second = b;

    if (first->time != second->time)
        return first->time < second->time ? -1 : 1;
    return first->ends - second->ends;
}

/* A chain of further nodes, one for each answer, stands for the clock: an edge for each pair is too many. */
static void order_by_clock(struct check *check)
{
    const struct history *history = check->history;
    struct moment *moments = talloc_array(check, struct moment, 2 * (unsigned)history->count);
    size_t now = 2 * history->count;
    size_t count = 0;

    for (size_t who = 0; who < history->count; who++) {
        const struct transaction *transaction = &history->transactions[who];
        moments[count++] = (struct moment){transaction->began, false, who};
        if (was_answered(transaction))
            moments[count++] = (struct moment){transaction->ended, true, who};
        if (check->isolation == GEM_SNAPSHOT)
            order_add(check->order, (struct precedence){view_of(who), commit_of(check, who), NULL});
    }
    qsort(moments, count, sizeof *moments, compare_moments);
    for (const struct moment *moment = moments; moment < moments + count; moment++) {
        if (moment->ends) {
            order_add(check->order, (struct precedence){now, now + 1, NULL});
            order_add(check->order, (struct precedence){commit_of(check, moment->who), ++now,
                                                        "was answered before the start of"});
        } else {
            order_add(check->order, (struct precedence){now, view_of(moment->who), NULL});
        }
    }
}

static void check_order(struct check *check)
{
    const struct precedence *cycle = order_find_cycle(check->order);
    char *text = talloc_strdup(check, "");
    int shown = 0;

    for (size_t i = 0; i < talloc_array_length(cycle) && shown < CYCLE_SHOWN; i++) {
        if (cycle[i].why == NULL)
            continue;
        text = talloc_asprintf_append(text, "\n    %.250s\n        %s",
                                      check->history->transactions[cycle[i].from / 2].line, cycle[i].why);
        shown++;
    }
    if (cycle != NULL)
        note(check, ANOMALY_CYCLE, NOWHERE, "%s %s", text, shown < CYCLE_SHOWN ? "the first" : "...");
}

struct findings history_check(const struct history *history, gem_isolation isolation)
{
    struct check *check = talloc(history, struct check);

    *check = (struct check){.history = history,
                            .isolation = isolation,
                            .findings.report = talloc_strdup(history, ""),
                            .lists = talloc_zero_array(check, struct list, (unsigned)history->lists),
                            .order = order_new(check, 3 * history->count + 1)};
    gather_steps(check);
    for (size_t number = 0; number < history->lists; number++) {
        if (check->lists[number].final != NULL)
            place_elements(check, number);
    }
    for (size_t who = 0; who < history->count; who++)
        check_appends(check, who);
    each_read(check, check_survival);
    spread_knowledge(check);
    each_read(check, check_view);
    order_by_clock(check);
    check_order(check);

    struct findings findings = check->findings;
    talloc_free(check);
    return findings;
}
