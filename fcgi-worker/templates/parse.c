/* Turns the text of a Mustache template into nodes. */
#include "fcgi-worker/templates/parse.h"

#include <gempool/object.h>
#include <stdarg.h>
#include <stdlib.h>

#include "db/core/log.h"
#include "db/core/value.h"
#include "fcgi-worker/http/text.h"

enum {
    DELIMITER_LIMIT = 16,
    SHOWN = 60 /* bytes of a tag, in a message */
};

#define SPACES " \t\r\n"

struct parser {
    struct template *template;
    char *error;
    const char *start; /* of the text, which ends with a NUL */
    const char *at;
    int line; /* of at */
    char open[DELIMITER_LIMIT + 1];
    char close[DELIMITER_LIMIT + 1];
    struct buffer nodes;
    size_t unclosed[TEMPLATE_DEPTH_LIMIT];
    size_t depth;
};

struct tag {
    char sigil;      /* or 0 */
    char *content;   /* trimmed */
    const char *end; /* just past it */
    struct slice indentation;
    bool standalone;
};

/* Returns false, for the caller to pass on. */
__attribute__((format(printf, 3, 4))) static bool fail(struct parser *parser, int line, const char *format,
                                                       ...)
{
    va_list arguments;

    parser->error = must(talloc_asprintf(parser->template, "%s:%d: ", parser->template->name, line));
    va_start(arguments, format);
    parser->error = must(talloc_vasprintf_append(parser->error, format, arguments));
    va_end(arguments);
    utf8_repair(parser->error);
    return false;
}

static void advance(struct parser *parser, const char *to)
{
    for (; parser->at < to; parser->at++)
        parser->line += ends_line(parser->at);
}

static size_t node_count(const struct parser *parser)
{
    return parser->nodes.size / sizeof(struct node);
}

static struct node *innermost(const struct parser *parser)
{
    return parser->depth > 0 ? (struct node *)parser->nodes.data + parser->unclosed[parser->depth - 1] : NULL;
}

static bool is_in_layout(const struct parser *parser)
{
    return parser->depth > 0 && innermost(parser)->kind == NODE_LAYOUT;
}

/* Refuses text that is inside a layout tag but outside its blocks, which Mustache would silently drop. */
static bool fail_outside_block(struct parser *parser)
{
    return fail(parser, parser->line, "this would never be shown: inside {{<%s}}, put it in a {{$block}}",
                innermost(parser)->name);
}

static void add_node(struct parser *parser, struct node node)
{
    node.line = parser->line;
    buffer_add(&parser->nodes, &node, sizeof node);
}

static bool starts_line(const struct parser *parser, const char *at)
{
    return at == parser->start || ends_line(at - 1);
}

static void mark_line_start(struct parser *parser)
{
    if (starts_line(parser, parser->at) && !is_in_layout(parser))
        add_node(parser, (struct node){.kind = NODE_LINE_START});
}

static bool add_text(struct parser *parser, const char *end)
{
    const char *text = parser->at;

    if (text == end)
        return true;
    if (is_in_layout(parser)) {
        const char *visible = text + strspn(text, SPACES);
        advance(parser, visible < end ? visible : end);
        return visible >= end || fail_outside_block(parser);
    }
    mark_line_start(parser);
    add_node(parser, (struct node){.kind = NODE_TEXT, .text = {(const uint8_t *)text, (size_t)(end - text)}});
    advance(parser, end);
    return true;
}

enum step_kind step_kind_of(const char *name)
{
    static const char *const names[] = {
        [STEP_PREFIX] = "prefix", [STEP_KEY] = "key",   [STEP_INDEX] = "index", [STEP_NUMBER] = "number",
        [STEP_FIRST] = "first",   [STEP_SIZE] = "size", [STEP_ID] = "id",       [STEP_URL] = "url"};

    for (size_t kind = STEP_PREFIX; kind < sizeof names / sizeof names[0]; kind++) {
        if (strcmp(name, names[kind]) == 0)
            return (enum step_kind)kind;
    }
    return STEP_SUPPLIED;
}

static bool read_steps(struct parser *parser, struct node *node)
{
    unsigned count = 1;

    if (strcmp(node->name, ".") == 0)
        return true;
    for (const char *at = node->name; *at != '\0'; at++)
        count += *at == '.';
    node->steps = must(talloc_array(parser->template, struct step, count));
    for (char *rest = must(talloc_strdup(node->steps, node->name)); rest != NULL;) {
        const char *name = strsep(&rest, ".");
        size_t digits = strspn(name, "0123456789");
        struct step step = {name[0] == '@' ? step_kind_of(name + 1) : STEP_NAME, name, -1, NULL};

        if (name[0] == '\0')
            return fail(parser, parser->line, "the name %.*s has an empty part", SHOWN, node->name);
        if (node->step_count > 0 && step.kind != STEP_NAME && step.kind < STEP_SIZE)
            return fail(parser, parser->line, "%.*s cannot follow a dot, as @size, @id and @url can", SHOWN,
                        name);
        if (digits <= 18 && name[digits] == '\0')
            step.integer = strtoll(name, NULL, 10);
        node->steps[node->step_count++] = step;
    }
    return true;
}

static bool set_delimiters(struct parser *parser, char *content)
{
    char *rest;
    const char *open = strtok_r(content, SPACES, &rest);
    const char *close = strtok_r(NULL, SPACES, &rest);

    if (open == NULL || close == NULL || strtok_r(NULL, SPACES, &rest) != NULL || strchr(open, '=') != NULL ||
        strchr(close, '=') != NULL || strlen(open) > DELIMITER_LIMIT || strlen(close) > DELIMITER_LIMIT)
        return fail(parser, parser->line, "expected two delimiters of up to %d bytes, as in {{=<%% %%>=}}",
                    DELIMITER_LIMIT);
    memcpy(parser->open, open, strlen(open) + 1);
    memcpy(parser->close, close, strlen(close) + 1);
    return true;
}

static bool close_section(struct parser *parser, const char *name)
{
    struct node *node = innermost(parser);

    if (node == NULL)
        return fail(parser, parser->line, "{{/%.*s}} closes nothing", SHOWN, name);
    if (strcmp(node->name, name) != 0)
        return fail(parser, parser->line, "{{/%.*s}} does not close %.*s, which line %d opened", SHOWN, name,
                    SHOWN, node->name, node->line);
    node->enclosed = node_count(parser) - parser->unclosed[--parser->depth] - 1;
    return true;
}

static enum node_kind kind_for(char sigil)
{
    switch (sigil) {
    case '{':
    case '&':
        return NODE_RAW;
    case '#':
        return NODE_SECTION;
    case '^':
        return NODE_INVERTED;
    case '>':
        return NODE_PARTIAL;
    case '<':
        return NODE_LAYOUT;
    case '$':
        return NODE_BLOCK;
    default:
        return NODE_ESCAPED;
    }
}

static bool add_tag(struct parser *parser, const struct tag *tag)
{
    struct node node = {.kind = kind_for(tag->sigil),
                        .text = tag->indentation,
                        .standalone = tag->standalone,
                        .name = tag->content};

    if (tag->sigil == '!')
        return true;
    if (tag->sigil == '=')
        return set_delimiters(parser, tag->content);
    if (node.name[0] == '\0' || strpbrk(node.name, SPACES "{}") != NULL)
        return fail(parser, parser->line, "a tag holds one name, not \"%.*s\"", SHOWN, node.name);
    if (strlen(node.name) > GEM_KEY_LIMIT)
        return fail(parser, parser->line, "a name is longer than %d bytes", GEM_KEY_LIMIT);
    if (tag->sigil == '/')
        return close_section(parser, node.name);
    if (is_in_layout(parser) && node.kind != NODE_BLOCK)
        return fail_outside_block(parser);
    if (node.kind < NODE_PARTIAL && !read_steps(parser, &node))
        return false;
    if (node.kind >= NODE_SECTION && node.kind != NODE_PARTIAL) {
        if (parser->depth == TEMPLATE_DEPTH_LIMIT)
            return fail(parser, parser->line, "sections are nested more than %d deep", TEMPLATE_DEPTH_LIMIT);
        parser->unclosed[parser->depth++] = node_count(parser);
    }
    add_node(parser, node);
    return true;
}

static bool read_tag(struct parser *parser, const char *opening, struct tag *tag)
{
    const char *content = opening + strlen(parser->open);
    char closing[DELIMITER_LIMIT + 2] = "";

    if (*content != '{')
        content += strspn(content, SPACES);
    if (*content != '\0' && strchr("{&#^/><$!=", *content) != NULL)
        tag->sigil = *content++;
    if (tag->sigil == '{' || tag->sigil == '=')
        closing[0] = tag->sigil == '{' ? '}' : '=';
    memcpy(closing + strlen(closing), parser->close, strlen(parser->close) + 1);

    const char *end = strstr(content, closing);
    if (end == NULL) {
        advance(parser, opening);
        fail(parser, parser->line, "a tag is not closed with %s", closing);
        return false;
    }
    tag->end = end + strlen(closing);
    content += strspn(content, SPACES);
    while (end > content && strchr(SPACES, end[-1]) != NULL)
        end--;
    tag->content = must(talloc_strndup(parser->template, content, (size_t)(end - content)));
    return true;
}

/* If a tag that prints no value is alone on its line, the whole line is left out of the output. */
static void take_line_if_alone(const struct parser *parser, const char *opening, struct tag *tag)
{
    const char *before = opening;
    const char *after = tag->end + strspn(tag->end, " \t");

    while (before > parser->at && (before[-1] == ' ' || before[-1] == '\t'))
        before--;
    after += after[0] == '\r' && after[1] == '\n';
    tag->standalone = tag->sigil != 0 && tag->sigil != '{' && tag->sigil != '&' &&
                      starts_line(parser, before) && (ends_line(after) || *after == '\0');
    if (tag->standalone) {
        tag->indentation = (struct slice){(const uint8_t *)before, (size_t)(opening - before)};
        tag->end = after + ends_line(after);
    }
}

static bool parse(struct parser *parser)
{
    for (const char *opening; (opening = strstr(parser->at, parser->open)) != NULL;) {
        struct tag tag = {0};
        if (!read_tag(parser, opening, &tag))
            return false;
        take_line_if_alone(parser, opening, &tag);
        if (!add_text(parser, opening - tag.indentation.size))
            return false;
        if (!tag.standalone)
            mark_line_start(parser);
        if (!add_tag(parser, &tag))
            return false;
        advance(parser, tag.end);
    }
    if (!add_text(parser, parser->at + strlen(parser->at)))
        return false;
    return parser->depth == 0 ||
           fail(parser, innermost(parser)->line, "%.*s is never closed", SHOWN, innermost(parser)->name);
}

static bool take_text(struct parser *parser, struct slice text)
{
    if (text.size > TEMPLATE_SIZE_LIMIT)
        return fail(parser, 1, "the template is longer than %d bytes", TEMPLATE_SIZE_LIMIT);
    if (text.size > 0)
        text = slice_after(text, utf8_mark_size(text.data, text.size));

    int bad_line = utf8_bad_line((const char *)text.data, text.size);
    if (bad_line != 0)
        return fail(parser, bad_line, "this is not UTF-8 text");
    parser->start = parser->at =
        must(talloc_strndup(parser->template, text.size > 0 ? (const char *)text.data : "", text.size));
    return true;
}

struct template *template_parse(TALLOC_CTX *owner, const char *name, struct slice text, char **error)
{
    struct template *template = must(talloc_zero(owner, struct template));
    struct parser parser = {
        .template = template, .line = 1, .open = "{{", .close = "}}", .nodes.owner = template};

    template->name = must(talloc_strdup(template, name));
    buffer_reserve(&parser.nodes, 1);
    if (!take_text(&parser, text) || !parse(&parser)) {
        *error = talloc_steal(owner, parser.error);
        talloc_free(template);
        return NULL;
    }
    template->nodes = (struct node *)parser.nodes.data;
    template->count = node_count(&parser);
    return template;
}
