/* The readers, one for each kind of file. Each hands every row to check_row, and raises if it cannot go on.
 */
#ifndef CONTROL_LOAD_ROWS_H
#define CONTROL_LOAD_ROWS_H

#include "control/load/input.h"

void read_csv(struct load *load, struct input *input);

/* An array of objects, or objects one after another. */
void read_json(struct load *load, struct input *input);

void read_sqlite(struct load *load, const char *path);

#endif
