/* Case folding, by ICU. Unicode never changes how an assigned character folds, so stored keys stay right. */
#include "db/text/fold.h"

#include <pthread.h>
#include <unicode/ucasemap.h>

#include "db/core/log.h"

enum {
    GROWTH = 3 /* the most that folding multiplies the bytes by */
};

static UCaseMap *case_map;

static void open_case_map(void)
{
    UErrorCode status = U_ZERO_ERROR;

    case_map = must(ucasemap_open("", U_FOLD_CASE_DEFAULT, &status));
}

void fold_case(struct buffer *folded, struct slice text)
{
    static pthread_once_t once = PTHREAD_ONCE_INIT;
    UErrorCode status = U_ZERO_ERROR;
    size_t room = GROWTH * text.size;

    pthread_once(&once, open_case_map);
    folded->size +=
        (size_t)ucasemap_utf8FoldCase(case_map, (char *)buffer_reserve(folded, room), (int32_t)room,
                                      (const char *)text.data, (int32_t)text.size, &status);
}
