/* The steps of writing a draft that records.c shares with adoption.c. */
#ifndef DB_COLLECTIONS_DRAFT_STEPS_H
#define DB_COLLECTIONS_DRAFT_STEPS_H

#include "db/collections/records.h"

/* Of an id that a program chooses, so that those after it fit in 53 bits. */
#define ID_LIMIT ((int64_t)1 << 52)

static inline const struct declared_field *field_at(const struct draft *draft, size_t position)
{
    return &draft->collection->declaration->fields[position];
}

static inline size_t count_fields(const struct draft *draft)
{
    return draft->collection->declaration->field_count;
}

/* Sets the id or one of the times. The second gives the present time to those that have none. */
void draft_set_automatic(struct draft *draft, size_t position, gem_value value);
void draft_set_missing_times(struct draft *draft);

/* Raises the draft's problems if it has any, and hashes its passwords. */
void draft_finish_checks(struct draft *draft);

/* Calls write(draft), and turns a duplicate in a declared index into a problem of its fields. */
void draft_write(struct draft *draft, gem_callback *write);

/* Writes a draft to its object, with the upkeep of its indexes. */
void draft_write_changes(void *data);

/* Stores the draft's object in the collection's dict, under its id. */
void draft_enter(struct draft *draft);

/* Makes the ids of later records higher than one that a program has chosen. */
void raise_id_offset(const struct collection *collection, gem_value id);

#endif
