/* A parsed template, and the parser. It needs no session and never raises. */
#ifndef FCGI_WORKER_TEMPLATES_PARSE_H
#define FCGI_WORKER_TEMPLATES_PARSE_H

#include <gempool/template.h>

#include "db/core/buffer.h"

enum {
    TEMPLATE_SIZE_LIMIT = 1 << 20,
    TEMPLATE_DEPTH_LIMIT = 128
};

/* What one piece of a dotted name stands for. */
enum step_kind {
    STEP_NAME,     /* a slot, a key or a position */
    STEP_SUPPLIED, /* by gem_template_value */
    STEP_PREFIX,
    STEP_KEY, /* these four are about the innermost loop */
    STEP_INDEX,
    STEP_NUMBER,
    STEP_FIRST,
    STEP_SIZE, /* and these three, about the value so far */
    STEP_ID,
    STEP_URL
};

struct step {
    enum step_kind kind;
    const char *name;
    int64_t integer;             /* what the name spells, or -1 */
    gem_template_source *source; /* once it is linked */
};

enum node_kind {
    NODE_TEXT,
    NODE_LINE_START, /* where a partial's indentation goes */
    NODE_ESCAPED,
    NODE_RAW,
    NODE_SECTION,
    NODE_INVERTED,
    NODE_PARTIAL,
    NODE_LAYOUT, /* a partial that holds blocks, to replace those in its target */
    NODE_BLOCK
};

/* Nodes are in the order of the text. What one encloses comes straight after it. */
struct node {
    enum node_kind kind;
    int line;
    size_t enclosed;
    struct slice text; /* or the indentation of a partial that has a line to itself */
    bool standalone;
    const char *name;
    struct step *steps; /* none for "." */
    size_t step_count;
    const struct template *target; /* once it is linked */
};

struct template
{
    const char *name;
    struct node *nodes;
    size_t count;
};

/* It keeps nothing of its arguments. NULL, with "NAME:LINE: cause" in *error, which hangs from owner. */
struct template *template_parse(TALLOC_CTX *owner, const char *name, struct slice text, char **error);

/* Whether this byte is the last of a line: an LF, or a CR that no LF follows. The next must be readable. */
static inline bool ends_line(const char *at)
{
    return at[0] == '\n' || (at[0] == '\r' && at[1] != '\n');
}

/* What a name that follows an @ stands for. */
enum step_kind step_kind_of(const char *name);

#endif
