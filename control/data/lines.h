/* Reads JSON Lines, one object at a time. Its functions raise, and do not name the line. */
#ifndef CONTROL_DATA_LINES_H
#define CONTROL_DATA_LINES_H

#include <jansson.h>
#include <stdbool.h>
#include <stdint.h>
#include <stdio.h>
#include <talloc.h>

struct lines {
    json_t *object;  /* the current line's */
    int64_t number;  /* its number in the file */
    int64_t count;   /* of the lines so far that were not blank */
    int64_t bytes;   /* read so far */
    bool terminated; /* it ended with a newline */

    FILE *input;
    char *text;
    size_t capacity;
};

struct lines *lines_new(TALLOC_CTX *owner, FILE *input);

/* Moves to the next line that is not blank, which may have up to limit bytes. False at the end. */
bool lines_next(struct lines *lines, size_t limit);

#endif
