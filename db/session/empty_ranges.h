/*
 * Ranges that the transaction has emptied. Without them, taking the first element again and again would step
 * over all those taken before. All zeros is none.
 */
#ifndef DB_SESSION_HOLLOWS_H
#define DB_SESSION_HOLLOWS_H

#include "db/wire/keymap.h"

struct hollows {
    struct keymap by_object;
};

/* Notes that a range within one object has no records, in place of the object's last such range. */
void hollows_note(struct hollows *hollows, struct range range);

/*
 * Moves the start of a seek past the hollow that it lies in. The range lasts until the hollows next change.
 */
struct range hollows_skip(struct hollows *hollows, struct range range, bool reverse);

/* Call one of these whenever a record may have appeared. */
void hollows_fill(struct hollows *hollows, struct key key);
void hollows_clear(struct hollows *hollows);

#endif
