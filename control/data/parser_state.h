/* What the files of the export parser share. Any function here may raise, as parse_export does. */
#ifndef CONTROL_DATA_PARSER_STATE_H
#define CONTROL_DATA_PARSER_STATE_H

#include "control/data/parser.h"
#include "control/data/record_formats.h"

#define REFUSE(...) gem_raise(GEM_TYPE_ERROR, __VA_ARGS__)

enum {
    LINE_MEMBER_LIMIT = 16 /* more than any sort of line has */
};

struct parser {
    struct sink sink;
    struct parsed *parsed;
    struct marks *defined;
    struct numbers
        *forward_references; /* an id and a line number for each reference that came before its object */
    uint64_t highest;
    int64_t last_entry; /* of the log */
    struct buffer record;
    struct buffer bytes;
    json_t *slots;
    const char *known[LINE_MEMBER_LIMIT]; /* the members of this line that have been asked for */
    size_t known_count;

    /* The collection that elements may follow. */
    struct found collection;
    int64_t size;
    struct held_key greatest;
};

/* parser_state.c: reading the members of the current line */

bool parser_has(const struct parser *parser, const char *name);
json_t *parser_required(struct parser *parser, const char *name);

/* A member's value, whose type must be among the TYPE_BITs. Bytes last until the next value is taken. */
gem_value parser_take(struct parser *parser, const char *name, unsigned types);
int64_t parser_take_at_least(struct parser *parser, const char *name, int64_t least);

/* Refuses any member that was not asked for, so that a misspelt or newer one is not silently lost. */
void parser_refuse_other_members(struct parser *parser);

/* parser_state.c: building a record, and giving it to the sink */

void parser_add(struct parser *parser, gem_value value);
void parser_add_fields(struct parser *parser, const struct field *field);
void parser_put(struct parser *parser, struct key key);

/* As parser_put, but refuses a key that has been put before. The message calls it what. */
void parser_put_new(struct parser *parser, struct key key, const char *what);

/* Puts a record of one integer, unless that is 0. */
void parser_put_sum(struct parser *parser, struct key key, int64_t sum);

/* parser_objects.c */

void parse_object_line(struct parser *parser);
void parse_element_line(struct parser *parser);

/* Stores the size of the collection whose elements have just ended, if any. */
void parser_end_collection(struct parser *parser);

/* parser_system.c */

void parse_migration_line(struct parser *parser);
void parse_fence_line(struct parser *parser);
void parse_reply_line(struct parser *parser);
void parse_entry_line(struct parser *parser);
void parse_last_entry_line(struct parser *parser);

#endif
