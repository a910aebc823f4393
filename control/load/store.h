/* Makes records of the spooled rows, as db/collections/loads.h describes. */
#ifndef CONTROL_LOAD_STORE_H
#define CONTROL_LOAD_STORE_H

#include "control/load/load.h"

/* Waits for another load of the collection to end, and undoes those that have been abandoned. */
void store_clear_the_way(struct load *load);

/* Stores all the rows, or raises. */
void store_rows(struct load *load);

/* After any failure: removes what has been stored. Returns what to tell the operator of the rows. */
const char *store_undo(struct load *load);

#endif
