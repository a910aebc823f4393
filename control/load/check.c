/* Rows that clash with each other, and refs that no row turns out to answer, are found by store.c. */
#include "control/load/check.h"

#include "control/load/spool.h"

enum {
    ROWS_A_VIEW = 1000
};

struct checking {
    struct load *load;
    int64_t number;
    struct slice entries;
    bool refused[ALL_FIELDS_LIMIT]; /* the fields whose cells have been reported */
};

static void try_row(void *data)
{
    struct checking *checking = data;
    struct draft draft;

    draft_row(checking->load, &draft, checking->entries, &(struct buffer){.owner = gem_context()});
    draft_check_unique(&draft);
    draft_report(checking->load, checking->number, checking->entries, checking->refused);
}

void check_row(struct load *load, int64_t number, const struct cell *cells, size_t count,
               enum cell_source source)
{
    struct checking checking = {.load = load, .number = number};
    struct buffer *row = &load->row;
    bool given[ALL_FIELDS_LIMIT] = {0};

    row->size = 0;
    write_u64(row, (uint64_t)number);

    size_t start = row->size;
    for (const struct cell *cell = cells; cell < cells + count; cell++) {
        size_t position = position_of(load, cell->column->field);
        if (given[position])
            load_problem(load, number, cell->column, "it repeats the column %s",
                         load->columns[position]->name);
        given[position] = true;
        load->columns[position] = cell->column;
        checking.refused[position] = !cell_add(load, row, number, *cell, source);
    }
    checking.entries = (struct slice){row->data + start, row->size - start};
    while (!try_unless_stone_is_lost(try_row, &checking))
        gem_abort();
    if (load->problems == 0)
        spool_add(load->spool, buffer_slice(row));
    if (++load->rows % ROWS_A_VIEW == 0 || transaction_is_full())
        gem_abort();
}
