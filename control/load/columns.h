/* Finds the field that a column is meant for. */
#ifndef CONTROL_LOAD_COLUMNS_H
#define CONTROL_LOAD_COLUMNS_H

#include "control/load/load.h"

/*
 * The column of that name, which hangs from the load. One that is for no field is a problem, unless it is to
 * be skipped. The row is where the name stands, or 0.
 */
struct column *column_new(struct load *load, int64_t row, size_t number, gem_value name);

/* Checks a header: no two columns are for one field, and no required field lacks one. Raises at problems. */
void columns_check(struct load *load, int64_t row, struct column *const *columns, size_t count);

#endif
