/* Reads a history from its text. */
#include "tests/torture/history.h"

#include <stdlib.h>

#include "tests/support/suite.h"

const char *const fate_names[FATE_COUNT] = {"ok", "failed", "unknown", "final"};

static unsigned count_of(const char *text, char wanted)
{
    unsigned count = 0;

    for (; *text != '\0'; text++)
        count += *text == wanted;
    return count;
}

static bool read_number(const char **at, int64_t *number)
{
    char *end;

    if (**at < '0' || **at > '9')
        return false;
    *number = strtoll(*at, &end, 10);
    *at = end;
    return true;
}

static bool skip(const char **at, const char *word)
{
    bool found = strncmp(*at, word, strlen(word)) == 0;

    *at += found ? strlen(word) : 0;
    return found;
}

/* Its values go at *room, which moves past them. */
static bool read_step(const char **at, struct step *step, int64_t **room)
{
    int64_t list;

    *step = (struct step){.appends = skip(at, "a"), .values = *room};
    if (!(step->appends || skip(at, "r")) || !read_number(at, &list) || !skip(at, ":"))
        return false;
    step->list = (size_t)list;
    for (; read_number(at, *room); skip(at, ",")) {
        step->count++;
        ++*room;
    }
    return !step->appends || step->count == 1;
}

static bool read_transaction(struct history *history, const char *at, struct transaction *transaction)
{
    unsigned most_steps = count_of(at, ':');
    int64_t *room = talloc_array(history, int64_t, most_steps + count_of(at, ','));

    *transaction = (struct transaction){.line = at, .steps = talloc_array(history, struct step, most_steps)};
    if (!read_number(&at, &transaction->began) || !skip(&at, " ") || !read_number(&at, &transaction->ended) ||
        !skip(&at, " "))
        return false;
    while (!skip(&at, fate_names[transaction->fate])) {
        if (++transaction->fate == FATE_COUNT)
            return false;
    }
    while (transaction->count < most_steps) {
        struct step *step = &transaction->steps[transaction->count++];
        if (!skip(&at, " ") || !read_step(&at, step, &room))
            return false;
        history->lists = step->list < history->lists ? history->lists : step->list + 1;
    }
    return *at == '\0' && transaction->began <= transaction->ended;
}

struct history *history_parse(TALLOC_CTX *owner, const char *text)
{
    struct history *history = talloc_zero(owner, struct history);
    char *rest = talloc_strdup(history, text);

    history->transactions = talloc_array(history, struct transaction, count_of(text, '\n') + 1);
    for (const char *line; (line = strsep(&rest, "\n")) != NULL;) {
        if (line[0] != '\0' && !read_transaction(history, line, &history->transactions[history->count++]))
            ck_abort_msg("this is not a line of a history: %.1000s", line);
    }
    return history;
}
