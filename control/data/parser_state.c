/* Takes members from an export's current line, and builds records from them. */
#include "control/data/parser_state.h"

#include <inttypes.h>

#include "control/data/notation.h"
#include "db/core/value.h"

bool parser_has(const struct parser *parser, const char *name)
{
    return json_object_get(parser->parsed->lines->object, name) != NULL;
}

static json_t *parser_optional(struct parser *parser, const char *name)
{
    json_t *member = json_object_get(parser->parsed->lines->object, name);

    if (member != NULL)
        parser->known[parser->known_count++] = name;
    return member;
}

json_t *parser_required(struct parser *parser, const char *name)
{
    json_t *member = parser_optional(parser, name);

    if (member == NULL)
        REFUSE("\"%s\" is missing", name);
    return member;
}

void parser_refuse_other_members(struct parser *parser)
{
    const char *name;
    const json_t *member;

    json_object_foreach (parser->parsed->lines->object, name, member) {
        size_t i = 0;
        while (i < parser->known_count && strcmp(parser->known[i], name) != 0)
            i++;
        if (i == parser->known_count)
            REFUSE("\"%.100s\" does not belong on this line", name);
    }
    parser->known_count = 0;
}

gem_value parser_take(struct parser *parser, const char *name, unsigned types)
{
    gem_value value = notation_read(parser_required(parser, name), &parser->bytes);

    if ((TYPE_BIT(value.type) & types) == 0)
        REFUSE("\"%s\" cannot be %s", name, type_phrase(value.type));
    return value;
}

int64_t parser_take_at_least(struct parser *parser, const char *name, int64_t least)
{
    int64_t number = parser_take(parser, name, TYPE_BIT(GEM_INT)).integer;

    if (number < least)
        REFUSE("\"%s\" must be at least %" PRId64, name, least);
    return number;
}

void parser_add(struct parser *parser, gem_value value)
{
    uint64_t id = value.type == GEM_REFERENCE ? id_of(value.object) : ID_ROOT;

    if (parser->record.size + value.size > RECORD_LIMIT)
        gem_raise(GEM_LIMIT_ERROR, "an object or element may take %zu bytes", RECORD_LIMIT);
    if (!id_is_implied_dict(id) && !marks_have(parser->defined, id)) {
        numbers_add(parser->forward_references, id);
        numbers_add(parser->forward_references, (uint64_t)parser->parsed->lines->number);
    }
    write_value(&parser->record, value);
}

void parser_add_fields(struct parser *parser, const struct field *field)
{
    for (; field->name != NULL; field++)
        parser_add(parser, parser_take(parser, field->name, field->types));
}

void parser_put(struct parser *parser, struct key key)
{
    parser->sink.put(parser->sink.data, key, buffer_slice(&parser->record));
    buffer_clear(&parser->record);
}

void parser_put_new(struct parser *parser, struct key key, const char *what)
{
    if (parser->sink.has(parser->sink.data, key))
        REFUSE("an earlier line has the same %s", what);
    parser_put(parser, key);
}

void parser_put_sum(struct parser *parser, struct key key, int64_t sum)
{
    if (sum != 0) {
        parser_add(parser, gem_int(sum));
        parser_put(parser, key);
    }
}
