/* Turns an export into records, checking all that can be checked without a repository. */
#ifndef CONTROL_DATA_PARSER_H
#define CONTROL_DATA_PARSER_H

#include "control/data/lines.h"
#include "db/objects/marks.h"
#include "db/wire/key.h"

/* Where the records go. Both may raise. */
struct sink {
    void (*put)(void *data, struct key key, struct slice record);
    bool (*has)(void *data,
                struct key key); /* whether it has been put. Keys that come in order are not asked */
    void *data;
};

struct parsed {
    struct lines *lines;
    int64_t objects;
    struct numbers *indexes; /* an id and a line number for each. Only their first records have been put */
};

/*
 * Reads a whole export. Memory hangs from owner, and what outgrows it goes to unnamed files in the folder. It
 * needs no session. On any fault it raises, and parsed->lines->number is then the line to blame.
 */
void parse_export(TALLOC_CTX *owner, FILE *input, const char *folder, struct sink sink,
                  struct parsed *parsed);

#endif
