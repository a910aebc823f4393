/* Values as an export spells them, and the places in an object as messages name them. See docs/export.md. */
#ifndef CONTROL_DATA_NOTATION_H
#define CONTROL_DATA_NOTATION_H

#include <jansson.h>
#include <stdio.h>

#include "db/objects/layout.h"

/*
 * Far above the ids that a repository gives out, and low enough for the collector's marks to fit in a file.
 */
#define ID_LIMIT ((int64_t)1 << 46)

void notation_print(FILE *output, gem_value value);

/* Raises TypeError if it is no value. Text points into the JSON, and bytes into the buffer. */
gem_value notation_read(const json_t *json, struct buffer *room);

/* An integer from 1 to ID_LIMIT, or it raises. */
uint64_t notation_read_id(const json_t *json, const char *name);

enum {
    PLACE_SIZE = 256
};

/* Such as .owner, [7] or ["accounts"]. A long one is cut short, and it is safe to print. */
struct place {
    char text[PLACE_SIZE];
};

void place_of_element(struct place *place, gem_kind kind, struct key key);

/* Where a record refers to an object. The kind is 0 for gempool's own records. */
void place_of_reference(struct place *place, gem_kind kind, struct key key, struct slice record, uint64_t id);

#endif
