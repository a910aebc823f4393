/* Records as CSV, in which a spreadsheet takes no text for a formula, a number or a date. */
#ifndef DB_COLLECTIONS_CSV_H
#define DB_COLLECTIONS_CSV_H

#include <gempool/query.h>

#include "db/core/buffer.h"

/* Whether text is written after an apostrophe. Apostrophes that it begins with are not looked at. */
bool csv_needs_mark(gem_value text);

/* Append the line of names; and the query's next record, or return false. */
void csv_add_header(struct buffer *csv, gem_query *query);
bool csv_add_record(struct buffer *csv, gem_query *query);

#endif
