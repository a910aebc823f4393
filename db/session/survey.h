/*
 * Reading very many records of the view, past the cache and the transaction's own writes, and noting none of
 * them. It is for tools that look at the whole repository. The view may move between steps.
 */
#ifndef DB_SESSION_SURVEY_H
#define DB_SESSION_SURVEY_H

#include "db/session/view.h"

enum survey_depth {
    SURVEY_RECORDS, /* every record, whole */
    SURVEY_KEYS,    /* every record; a large one is left out, and its data is NULL */
    SURVEY_OBJECTS  /* the same, but most of a large collection is skipped */
};

/* It must not use the session. One range's keys come in order, except that large records come late. */
typedef void survey_visitor(void *data, struct key key, struct slice record);

struct survey;

struct survey *survey_new(TALLOC_CTX *owner, struct view *view, enum survey_depth depth,
                          survey_visitor *visit, void *data);

void survey_add(struct survey *survey, struct range range);

/* How many ranges are unfinished. Up to FETCH_QUERY_LIMIT of them share a round trip. */
size_t survey_pending(const struct survey *survey);

/* Makes one round trip, which visits about 256 KB. */
void survey_step(struct survey *survey);

#endif
