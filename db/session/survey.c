/* Keeps a list of the ranges still to be read, and fetches from the front of it. */
#include "db/session/survey.h"

#include "db/core/log.h"
#include "db/session/fetch.h"

struct survey {
    struct view *view;
    enum survey_depth depth;
    survey_visitor *visit;
    void *data;
    struct buffer ranges;
    struct buffer asked;
    struct buffer large; /* keys: the stone sends a large record only if it is the first thing asked for */
    size_t pending;
};

struct survey *survey_new(TALLOC_CTX *owner, struct view *view, enum survey_depth depth,
                          survey_visitor *visit, void *data)
{
    struct survey *survey = must(talloc(owner, struct survey));

    *survey = (struct survey){.view = view, .depth = depth, .visit = visit, .data = data};
    survey->ranges = survey->asked = survey->large = (struct buffer){.owner = survey};
    return survey;
}

void survey_add(struct survey *survey, struct range range)
{
    if (!range_empty(range)) {
        write_range(&survey->ranges, range);
        survey->pending++;
    }
}

size_t survey_pending(const struct survey *survey)
{
    return survey->pending;
}

/* Moves the next ranges to the list of those asked for. */
static void choose(struct survey *survey)
{
    struct buffer *list = survey->large.size > 0 ? &survey->large : &survey->ranges;
    struct reader reader = reader_of(buffer_slice(list));
    struct held_key next;

    survey->asked.size = 0;
    if (list == &survey->large) {
        struct key key = read_key(&reader);
        write_range(&survey->asked, (struct range){key, key_hold_next(&next, key)});
        survey->pending--;
    }
    for (int i = 0; list == &survey->ranges && i < FETCH_QUERY_LIMIT && reader.left > 0; i++) {
        write_range(&survey->asked, read_range(&reader));
        survey->pending--;
    }
    buffer_consume(list, list->size - reader.left);
}

static void take_page(struct survey *survey, struct range range, struct reader *answer)
{
    uint64_t last = 0;

    for (enum holding holding; (holding = read_byte(answer)) != HOLDING_NOTHING;) {
        struct key key = read_key(answer);
        read_varint(answer);
        if (holding == HOLDING_LARGE && survey->depth == SURVEY_RECORDS) {
            write_key(&survey->large, key);
            survey->pending++;
        } else {
            struct slice bytes = {0};
            if (holding != HOLDING_LARGE)
                bytes = read_sized(answer);
            survey->visit(survey->data, key, bytes);
        }
        last = key.id;
    }
    range.from = read_key_up_to(answer, BOUND_LIMIT);
    if (answer->failed)
        view_distrust_stone(survey->view);
    if (survey->depth == SURVEY_OBJECTS && range.from.id == last)
        range.from = key_of(last + 1);
    survey_add(survey, range);
}

void survey_step(struct survey *survey)
{
    choose(survey);

    struct buffer *question = view_begin_question(survey->view, MESSAGE_FETCH);
    write_varint(question, survey->view->commit);
    for (struct reader asked = reader_of(buffer_slice(&survey->asked)); asked.left > 0;) {
        write_range(question, read_range(&asked));
        buffer_add_byte(question, false);
        write_varint(question, FETCH_RECORD_LIMIT);
    }

    struct reader answer = view_ask(survey->view, MESSAGE_FETCH);
    fetch_check(answer);
    for (struct reader asked = reader_of(buffer_slice(&survey->asked)); asked.left > 0;)
        take_page(survey, read_range(&asked), &answer);
}
