/* A row as the spool has it: its number, and an entry for each cell. The check and the store draft it alike.
 */
#ifndef CONTROL_LOAD_DRAFTS_H
#define CONTROL_LOAD_DRAFTS_H

#include "control/load/load.h"
#include "db/collections/records.h"

struct entry {
    const struct declared_field *field;
    gem_value value;
    enum origin origin;
    bool is_json; /* the value is text to be read as JSON */
};

void entry_add(const struct load *load, struct buffer *row, struct entry entry);

/*
 * Sets the draft's fields from a row's entries. Unless `later` is NULL, an entry whose refs may be to later
 * rows is appended to it instead.
 */
void draft_entries(const struct load *load, struct draft *draft, struct slice entries, struct buffer *later);

/* Drafts a new record, with its defaults. A field that is left for later stays empty, even if it is required.
 */
void draft_row(const struct load *load, struct draft *draft, struct slice entries, struct buffer *later);

/* Reports the transaction's problems as those of that row, but for the fields that are marked in `but`. */
void draft_report(struct load *load, int64_t row, struct slice entries, const bool *but);

#endif
