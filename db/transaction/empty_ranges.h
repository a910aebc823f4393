/*
 * Ranges that the transaction has emptied. Without them, taking the first element again and again would step
 * over all those taken before. All zeros is none.
 */
#ifndef DB_TRANSACTION_EMPTY_RANGES_H
#define DB_TRANSACTION_EMPTY_RANGES_H

#include "db/wire/keymap.h"

struct empty_ranges {
    struct keymap by_object;
};

/* Notes that a range within one object has no records, in place of the object's last such range. */
void empty_ranges_note(struct empty_ranges *empty_ranges, struct range range);

/*
 * Moves the start of a seek past the empty range that it lies in. The result lasts until the next call that
 * changes the empty ranges.
 */
struct range empty_ranges_skip(struct empty_ranges *empty_ranges, struct range range, bool reverse);

/* Call one of these whenever a record may have appeared. */
void empty_ranges_fill(struct empty_ranges *empty_ranges, struct key key);
void empty_ranges_clear(struct empty_ranges *empty_ranges);

#endif
