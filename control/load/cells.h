/* Turns a cell of any kind of file into a value for its field. */
#ifndef CONTROL_LOAD_CELLS_H
#define CONTROL_LOAD_CELLS_H

#include "control/load/drafts.h"

enum cell_source {
    FROM_CSV,    /* all is text, and empty text is nothing */
    FROM_SQLITE, /* a list or JSON is text, and a boolean is a number */
    FROM_JSON
};

struct cell {
    const struct column *column;
    gem_value value;
    const json_t *json; /* for FROM_JSON, in place of the value */
};

/* Adds the cell to a row for drafts.h. False if it has a problem, which has then been reported. */
bool cell_add(struct load *load, struct buffer *row, int64_t number, struct cell cell,
              enum cell_source source);

/* After the last row: reports a number whose meaning the file's other numbers have not made certain. */
void cells_finish(struct load *load);

#endif
