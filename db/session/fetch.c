/* Makes the FETCH questions of a view, and keeps their last few answers. */
#include "db/session/fetch.h"

#include "db/core/log.h"
#include "db/wire/block.h"

enum {
    NEARBY_IDS = 16
};

void fetch_check(struct reader answer)
{
    if (read_byte(&answer) == HOLDING_DAMAGED)
        gem_raise_hint(GEM_REPOSITORY_ERROR,
                       "run `gempool verify`, and restore a backup with `gempool restore`",
                       "the repository is damaged: a page that this read needs cannot be read");
}

static struct reader ask(struct view *view, struct range range, bool reverse, size_t count)
{
    struct buffer *question = view_begin_question(view, MESSAGE_FETCH);

    write_varint(question, view->commit);
    write_range(question, range);
    buffer_add_byte(question, reverse ? FETCH_REVERSE : 0);
    write_varint(question, count);

    struct reader answer = view_ask(view, MESSAGE_FETCH);
    if (answer.left == 0 && view->past)
        gem_raise(
            GEM_RANGE_ERROR,
            "the repository as of that timestamp is no longer retained: see retention and retention-limit");
    return answer;
}

/* False after the last record. */
static bool read_fetched(const struct view *view, struct reader *answer, struct block_version *fetched)
{
    fetched->holding = read_byte(answer);
    if (fetched->holding == HOLDING_NOTHING)
        return false;
    fetched->key = read_key(answer);
    fetched->commit = read_varint(answer);
    fetched->bytes = fetched->holding == HOLDING_RECORD ? read_sized(answer) : (struct slice){0};
    if (answer->failed || fetched->holding > HOLDING_LARGE)
        view_distrust_stone(view);
    return true;
}

static void free_excerpt(struct excerpt *excerpt)
{
    if (excerpt != NULL)
        copies_free(&excerpt->copies);
    free(excerpt);
}

void excerpts_clear(struct view *view)
{
    for (size_t i = 0; i < VIEW_EXCERPTS && view->excerpts[i] != NULL; i++) {
        free_excerpt(view->excerpts[i]);
        view->excerpts[i] = NULL;
    }
}

/* Puts an excerpt first, over the place that it had or the last. */
static struct excerpt *put_first(struct view *view, struct excerpt *excerpt, size_t place)
{
    for (; place > 0; place--)
        view->excerpts[place] = view->excerpts[place - 1];
    return view->excerpts[0] = excerpt;
}

struct excerpt *excerpt_find(struct view *view, struct key key, bool reverse)
{
    for (size_t i = 0; i < VIEW_EXCERPTS && view->excerpts[i] != NULL; i++) {
        if (range_covers(view->excerpts[i]->range, key, reverse))
            return put_first(view, view->excerpts[i], i);
    }
    return NULL;
}

/* A fetch that goes on where another stopped is a scan's, and asks for twice as much. */
static size_t count_for(const struct view *view, struct key start, bool reverse, size_t least)
{
    for (size_t i = 0; i < VIEW_EXCERPTS && view->excerpts[i] != NULL; i++) {
        const struct excerpt *earlier = view->excerpts[i];
        struct key stop = reverse ? earlier->range.from : earlier->range.to;
        if (earlier->asked_for >= least &&
            (key_compare(stop, start) == 0 || (start.size == 0 && start.id - stop.id <= NEARBY_IDS)))
            return 2 * earlier->asked_for < FETCH_RECORD_LIMIT ? 2 * earlier->asked_for : FETCH_RECORD_LIMIT;
    }
    return least;
}

static struct excerpt *new_excerpt(struct range range, size_t asked_for)
{
    struct excerpt *excerpt = must(malloc(sizeof *excerpt + range.from.size + range.to.size));

    *excerpt = (struct excerpt){.range = range, .asked_for = asked_for};
    excerpt->range.from.sub = memcpy(excerpt->bounds, range.from.sub, range.from.size);
    excerpt->range.to.sub = memcpy(excerpt->bounds + range.from.size, range.to.sub, range.to.size);
    return excerpt;
}

/* The stone sends the first record whatever its size. A large one goes where it counts against a limit. */
static void take_record(struct view *view, struct excerpt *excerpt, const struct block_version *fetched)
{
    struct record *record = fetched->holding == HOLDING_RECORD ? record_new(fetched->bytes) : NULL;

    if (record != NULL && record->size > BLOCK_SIZE) {
        large_records_keep(view->session->large, fetched->key, fetched->commit, record);
        record_release(record);
        record = NULL;
    }
    copy_put(&excerpt->copies, fetched->key, fetched->commit, record);
}

struct excerpt *excerpt_take(struct view *view, struct range range, bool reverse, size_t count,
                             struct reader answer)
{
    struct block_version fetched;
    struct reader records = answer;

    while (read_fetched(view, &answer, &fetched))
        continue;
    *(reverse ? &range.from : &range.to) = read_key_up_to(&answer, BOUND_LIMIT);
    if (answer.failed || range_empty(range))
        view_distrust_stone(view);

    struct excerpt *excerpt = new_excerpt(range, count);
    while (read_fetched(view, &records, &fetched))
        take_record(view, excerpt, &fetched);
    free_excerpt(view->excerpts[VIEW_EXCERPTS - 1]);
    return put_first(view, excerpt, VIEW_EXCERPTS - 1);
}

struct excerpt *excerpt_fetch(struct view *view, struct range range, bool reverse, size_t count)
{
    count = count_for(view, reverse ? range.to : range.from, reverse, count);

    struct reader answer = ask(view, range, reverse, count);
    /* The damage may lie in what was only read ahead. */
    if (count > 1 && answer.left > 0 && answer.at[0] == HOLDING_DAMAGED) {
        count = 1;
        answer = ask(view, range, reverse, count);
    }
    fetch_check(answer);
    return excerpt_take(view, range, reverse, count, answer);
}

struct record *fetch_large(struct view *view, struct key key, uint64_t commit)
{
    struct block_version fetched;
    struct held_key next;
    struct reader answer = ask(view, (struct range){key, key_hold_next(&next, key)}, false, 1);

    fetch_check(answer);
    if (!read_fetched(view, &answer, &fetched) || fetched.holding != HOLDING_RECORD ||
        fetched.commit != commit)
        view_distrust_stone(view);

    struct record *record = record_new(fetched.bytes);
    large_records_keep(view->session->large, key, commit, record);
    return record;
}
