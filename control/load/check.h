/* Checks rows against the declaration and the stored records, writing nothing, and spools them. */
#ifndef CONTROL_LOAD_CHECK_H
#define CONTROL_LOAD_CHECK_H

#include "control/load/cells.h"

/* It may end the transaction, and so free what is in gem_context. */
void check_row(struct load *load, int64_t number, const struct cell *cells, size_t count,
               enum cell_source source);

#endif
