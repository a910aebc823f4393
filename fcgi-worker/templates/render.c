/* Walks a template's nodes and the objects that they name, writing text. */
#include "fcgi-worker/templates/render.h"

#include <gempool/crypto.h>
#include <gempool/cursor.h>
#include <gempool/exception.h>
#include <gempool/memory.h>
#include <gempool/object.h>
#include <gempool/shared.h>
#include <math.h>
#include <stdarg.h>
#include <stdio.h>

#include "db/collections/access.h"
#include "db/collections/time_text.h"
#include "db/core/space.h"
#include "db/core/value.h"
#include "db/objects/layout.h"
#include "db/objects/table.h"
#include "fcgi-worker/http/json.h"
#include "fcgi-worker/http/reply.h"
#include "fcgi-worker/http/url.h"

/* Bounds the work of one page. Nested loops and partials multiply it, even when they write nothing. */
enum {
    WORK_LIMIT = 10000000
};

struct loop {
    gem_cursor *cursor;
    int64_t index;
    bool over_array;
};

/* These three are stacks, linked from the innermost. */
struct context {
    gem_value value;
    const struct context *outer;
};

struct indentation {
    struct slice text;
    const struct indentation *outer;
};

struct replacements {
    const struct template *template;
    const struct node *layout;
    const struct replacements *outer;
};

/* Where a node is being filled. */
struct scope {
    const struct template *template;
    const struct context *context;
    const struct loop *loop;
    const struct indentation *indentation;
    const struct replacements *replacements;
    int depth;
};

struct walk {
    struct filling *filling;
    const struct template *template; /* and the node in it, for messages */
    const struct node *node;
    size_t work;
};

__attribute__((format(printf, 3, 4))) static _Noreturn void
fail(const struct walk *walk, const char *class_name, const char *format, ...)
{
    char cause[512];
    va_list arguments;

    va_start(arguments, format);
    vsnprintf(cause, sizeof cause, format, arguments);
    va_end(arguments);
    gem_raise(class_name, "%s:%d: %s", walk->template->name, walk->node->line, cause);
}

static void count_work(struct walk *walk)
{
    if (++walk->work > WORK_LIMIT)
        fail(walk, GEM_LIMIT_ERROR, "the page takes more than %d steps to fill", WORK_LIMIT);
}

static void put(struct walk *walk, const void *bytes, size_t size)
{
    struct buffer *output = &walk->filling->output;

    if (size > REPLY_BODY_LIMIT - output->size)
        fail(walk, GEM_LIMIT_ERROR, "the page is longer than %d bytes", REPLY_BODY_LIMIT);
    space_require(output->size + size);
    buffer_add(output, bytes, size);
}

static const char *entity_for(char character)
{
    switch (character) {
    case '&':
        return "&amp;";
    case '<':
        return "&lt;";
    case '>':
        return "&gt;";
    case '"':
        return "&quot;";
    case '\'':
        return "&#39;";
    default:
        return NULL;
    }
}

static void put_escaped(struct walk *walk, gem_value text)
{
    size_t start = 0;

    for (size_t i = 0; i < text.size; i++) {
        const char *entity = entity_for(text.string[i]);
        if (entity != NULL) {
            put(walk, text.string + start, i - start);
            put(walk, entity, strlen(entity));
            start = i + 1;
        }
    }
    put(walk, text.string + start, text.size - start);
}

static void put_indentation(struct walk *walk, const struct indentation *indentation)
{
    if (indentation != NULL) {
        put_indentation(walk, indentation->outer);
        put(walk, indentation->text.data, indentation->text.size);
    }
}

static void put_lines(struct walk *walk, struct slice text, const struct indentation *indentation)
{
    for (size_t size = 1; indentation != NULL && size < text.size; size++) {
        if (ends_line((const char *)text.data + size - 1)) {
            put(walk, text.data, size);
            put_indentation(walk, indentation);
            text = slice_after(text, size);
            size = 0;
        }
    }
    put(walk, text.data, text.size);
}

/* 0 if it is no object. */
static gem_kind kind_of(gem_value value)
{
    return value.type == GEM_REFERENCE ? gem_kind_of(value.object) : 0;
}

static gem_value mend_cut_text(gem_value cut)
{
    char *text = gem_alloc(cut.size * strlen(REPLACEMENT_CHARACTER) + 1);
    char *end = text;

    for (size_t at = 0; at < cut.size;) {
        size_t valid = utf8_valid_size(cut.string + at, cut.size - at);
        end = mempcpy(end, cut.string + at, valid);
        if ((at += valid) < cut.size) {
            end = stpcpy(end, REPLACEMENT_CHARACTER);
            at += utf8_fragment_size(cut.string + at, cut.size - at);
        }
    }
    return gem_string_sized(text, (size_t)(end - text));
}

/* A string, which may be in space. */
static gem_value text_of(const struct walk *walk, gem_value value, char space[NUMBER_TEXT_SIZE])
{
    switch (value.type) {
    case GEM_BOOL:
        return gem_string(value.boolean ? "true" : "false");
    case GEM_INT:
        return gem_string(integer_text(value.integer, space));
    case GEM_DOUBLE:
        if (isinf(value.real))
            return gem_string(value.real < 0 ? "-Infinity" : "Infinity");
        return gem_string(isnan(value.real) ? "NaN" : double_text(value.real, space));
    case GEM_STRING:
        if (!utf8_valid(value.string, value.size))
            fail(walk, GEM_TYPE_ERROR, "%s is not valid UTF-8", walk->node->name);
        return value.size > 0 ? value : gem_string("");
    case GEM_BYTES:
        return walk->filling->for_lua && utf8_is_cut_text(value.bytes, value.size)
                   ? mend_cut_text(value)
                   : gem_string(gem_base64(value));
    case GEM_REFERENCE:
        if (kind_of(value) != GEM_COUNTER)
            fail(walk, GEM_TYPE_ERROR,
                 "%s is an object of class %s, which has no text: name a slot, or loop over a list or a dict",
                 walk->node->name, gem_class_of(value.object));
        return gem_string(integer_text(gem_counter_value(value.object), space));
    default:
        return gem_string("");
    }
}

static gem_value url_text(const struct walk *walk, gem_value value)
{
    char space[NUMBER_TEXT_SIZE];
    gem_value text = text_of(walk, value, space);
    char *escaped = gem_alloc(3 * text.size + 1);

    percent_encode((struct slice){text.bytes, text.size}, ALPHANUMERIC "-._~", escaped, 3 * text.size + 1);
    return gem_string(escaped);
}

/* A record has each of its declared fields, even with no value, and a time is shown as text. */
static bool field_of_page(gem_object *record, gem_value name, gem_value *member)
{
    struct field_facts field = field_of_record(record, name);

    if (!field.is_declared)
        return false;
    *member = gem_get_with(record, name);
    if (field.is_time && (member->type == GEM_INT || member->type == GEM_DOUBLE))
        *member = gem_string(time_write(*member, gem_alloc(TIME_TEXT_SIZE)));
    return true;
}

/* Whether the value has that slot, key or position, even if it holds nil. */
static bool member_of(const struct walk *walk, gem_value value, const struct step *step, gem_value *member)
{
    gem_kind kind = kind_of(value);
    gem_value key = gem_string(step->name);

    if (kind != GEM_OBJECT && kind != GEM_DICT && kind != GEM_ARRAY)
        return false;

    unsigned traits = kind == GEM_OBJECT ? object_header(value.object).traits : 0;
    if ((traits & TRAIT_DELETED) != 0) {
        *member = strcmp(step->name, "id") == 0 ? gem_get_with(value.object, key) : gem_nil();
        return true;
    }
    if ((traits & TRAIT_RECORD) != 0 && field_of_page(value.object, key, member))
        return true;
    if (kind == GEM_ARRAY || !gem_has_with(value.object, key)) {
        key = gem_int(step->integer - (kind == GEM_ARRAY && walk->filling->for_lua));
        if (kind == GEM_OBJECT || key.integer < 0 || !gem_has_with(value.object, key))
            return false;
    }
    *member = gem_get_with(value.object, key);
    return true;
}

static gem_value of_loop(const struct walk *walk, const struct loop *loop, const struct step *step)
{
    if (loop == NULL)
        fail(walk, GEM_USAGE_ERROR,
             "%s is outside any loop. A section loops over a list or a dict, and not a record", step->name);
    if (step->kind == STEP_KEY && !loop->over_array)
        return gem_cursor_key(loop->cursor);
    return step->kind == STEP_FIRST
               ? gem_bool(loop->index == 0)
               : gem_int(loop->index + (step->kind == STEP_NUMBER || walk->filling->for_lua));
}

static gem_value take_step(const struct walk *walk, const struct scope *scope, gem_value value,
                           const struct step *step)
{
    gem_value member;

    switch (step->kind) {
    case STEP_NAME:
        return member_of(walk, value, step, &member) ? member : gem_nil();
    case STEP_SUPPLIED:
        if (walk->filling->request == NULL)
            fail(walk, GEM_USAGE_ERROR, "%s needs a request: use gem_reply_page", step->name);
        return step->source(walk->filling->request, step->name + 1);
    case STEP_PREFIX:
        return gem_string(walk->filling->prefix);
    case STEP_SIZE:
        return kind_of(value) != 0 && kind_of(value) != GEM_COUNTER ? gem_int(gem_size(value.object))
                                                                    : gem_nil();
    case STEP_ID:
        return value.type == GEM_REFERENCE ? gem_unsigned(gem_id(value.object)) : gem_nil();
    case STEP_URL:
        return url_text(walk, value);
    default:
        return of_loop(walk, scope->loop, step);
    }
}

/* Only a name's first part is looked for in the enclosing contexts. */
static gem_value look_up(struct walk *walk, const struct scope *scope, const struct node *node)
{
    gem_value value = scope->context->value;
    size_t taken = 0;

    if (node->step_count > 0 && node->steps[0].kind == STEP_NAME) {
        value = gem_nil();
        for (const struct context *context = scope->context;
             context != NULL && !member_of(walk, context->value, node->steps, &value);
             context = context->outer)
            count_work(walk);
        taken++;
    }
    for (; taken < node->step_count; taken++) {
        count_work(walk);
        value = take_step(walk, scope, value, &node->steps[taken]);
    }
    return value;
}

static bool is_collection(gem_value value)
{
    if (value.type != GEM_REFERENCE)
        return false;

    struct found found = find_object(transaction_for_reading(), value.object, READ_ASSERTED);
    return found.kind != GEM_COUNTER && !is_record(&found, true);
}

/*
 * This scans, and does not read the size: every addition changes that, so a request that writes would
 * conflict with each.
 */
static bool has_elements(gem_object *collection)
{
    gem_cursor *cursor = gem_scan(collection);
    bool any = gem_next(cursor);

    gem_cursor_close(cursor);
    return any;
}

/* 0 is false, because C's comparisons and C11's false are stored as integers. */
static bool is_true(gem_value value)
{
    switch (value.type) {
    case GEM_NIL:
        return false;
    case GEM_BOOL:
        return value.boolean;
    case GEM_INT:
        return value.integer != 0;
    case GEM_DOUBLE:
        return value.real != 0;
    case GEM_REFERENCE:
        if (is_collection(value))
            return has_elements(value.object);
        if ((object_header(value.object).traits & TRAIT_DELETED) != 0)
            return false;
        return kind_of(value) != GEM_COUNTER || gem_counter_value(value.object) != 0;
    default:
        return value.size > 0;
    }
}

static void fill_nodes(struct walk *walk, struct scope scope, const struct node *first, size_t count);

static void fill_section(struct walk *walk, struct scope scope, const struct node *node)
{
    struct context context = {look_up(walk, &scope, node), scope.context};
    struct loop loop = {0};

    scope.context = &context;
    if (!is_collection(context.value)) {
        if (is_true(context.value))
            fill_nodes(walk, scope, node + 1, node->enclosed);
        return;
    }
    scope.loop = &loop;
    loop.over_array = kind_of(context.value) == GEM_ARRAY;
    for (loop.cursor = gem_scan(context.value.object); gem_next(loop.cursor); loop.index++) {
        count_work(walk);
        context.value = gem_cursor_value(loop.cursor);
        fill_nodes(walk, scope, node + 1, node->enclosed);
    }
}

static void fill_partial(struct walk *walk, struct scope scope, const struct node *node)
{
    struct indentation indentation = {node->text, scope.indentation};
    struct replacements replacements = {scope.template, node, scope.replacements};

    if (!node->standalone)
        scope.indentation = NULL;
    else if (node->text.size > 0)
        scope.indentation = &indentation;
    if (node->enclosed > 0)
        scope.replacements = &replacements;
    scope.template = node->target;
    fill_nodes(walk, scope, node->target->nodes, node->target->count);
}

/*
 * The outermost replacement wins. Blocks inside it see only the replacements that were in force where it was
 * written, so a page may use a second layout whose blocks have the same names as the first's.
 */
static void fill_block(struct walk *walk, struct scope scope, const struct node *node)
{
    for (const struct replacements *each = scope.replacements; each != NULL; each = each->outer) {
        const struct node *end = each->layout + 1 + each->layout->enclosed;
        for (const struct node *block = each->layout + 1; block < end; block += 1 + block->enclosed) {
            count_work(walk);
            if (strcmp(block->name, node->name) == 0) {
                node = block;
                scope.template = each->template;
                scope.replacements = each->outer;
                scope.indentation = NULL;
            }
        }
    }
    fill_nodes(walk, scope, node + 1, node->enclosed);
}

static void fill_value(struct walk *walk, const struct scope *scope, const struct node *node)
{
    char space[NUMBER_TEXT_SIZE];
    gem_value text = text_of(walk, look_up(walk, scope, node), space);

    if (node->kind == NODE_ESCAPED && walk->filling->escapes)
        put_escaped(walk, text);
    else
        put(walk, text.string, text.size);
}

static void fill_nodes(struct walk *walk, struct scope scope, const struct node *first, size_t count)
{
    if (scope.depth++ > TEMPLATE_DEPTH_LIMIT)
        fail(walk, GEM_LIMIT_ERROR, "sections and partials are nested more than %d deep",
             TEMPLATE_DEPTH_LIMIT);
    for (const struct node *node = first; node < first + count; node += 1 + node->enclosed) {
        walk->template = scope.template;
        walk->node = node;
        count_work(walk);
        switch (node->kind) {
        case NODE_TEXT:
            put_lines(walk, node->text, scope.indentation);
            break;
        case NODE_LINE_START:
            put_indentation(walk, scope.indentation);
            break;
        case NODE_ESCAPED:
        case NODE_RAW:
            fill_value(walk, &scope, node);
            break;
        case NODE_SECTION:
            fill_section(walk, scope, node);
            break;
        case NODE_INVERTED:
            if (!is_true(look_up(walk, &scope, node)))
                fill_nodes(walk, scope, node + 1, node->enclosed);
            break;
        case NODE_PARTIAL:
        case NODE_LAYOUT:
            fill_partial(walk, scope, node);
            break;
        case NODE_BLOCK:
            fill_block(walk, scope, node);
            break;
        }
    }
}

void template_fill(struct filling *filling)
{
    const struct template *template = filling->template;
    struct walk walk = {filling, template, template->nodes, 0};
    struct context context = {filling->data, NULL};

    fill_nodes(&walk, (struct scope){.template = template, .context = &context}, template->nodes,
               template->count);
}
