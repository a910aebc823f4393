/* Text without regard to case. */
#ifndef DB_TEXT_FOLD_H
#define DB_TEXT_FOLD_H

#include "db/core/buffer.h"

/* Appends UTF-8 text with Unicode's case folding, so that "Straße" and "STRASSE" come out the same. */
void fold_case(struct buffer *folded, struct slice text);

#endif
